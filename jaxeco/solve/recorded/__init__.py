"""The quantities that a model records, along a run.

Start with `tallies.py`, which sums them over intervals. `reading.py` gives their values at a run's times.
"""
