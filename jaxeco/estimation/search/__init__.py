"""The search for the best of many optima.

Start with `strategy.py`, which says in a page what is tried and when to stop. `multistart.py` carries it out,
with the starts that `proposals.py` makes for each of its rows. `groups.py` wraps it for random effects.
"""
