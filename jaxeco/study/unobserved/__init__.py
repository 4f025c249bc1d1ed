"""What a study with effects says of units and times that it did not observe.

Start with `units.py`, for a new unit or a new treatment. `futures.py` carries effects on past the last
census. Both take their random effects from `levels.py`.
"""
