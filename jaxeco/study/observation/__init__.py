"""How counts arise from a model's states.

Start with `model.py`, which gives their expected values, their density and random ones. `matching.py` joins
columns to species or `quantities.py`, as `channels.py`. `family.py` says what a family of noise must provide,
and `families/` has a file for each.
"""
