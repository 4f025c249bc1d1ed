"""The algorithms that find or draw parameters.

For a fit, start with `multistart.py`, which descends from the starts of `starts.py` and `relaxed.py`.
For a posterior, start with `target.py`, which `nuts.py` explores as `mending.py` directs.
"""
