"""The numbers of a study: which are estimated, which are held, and which follow from others.

Start with `unknowns.py`. `slots.py` lays out one series' numbers, `ties.py` fills those that are formulas,
and `transform.py` frees the estimated ones of their limits.
"""
