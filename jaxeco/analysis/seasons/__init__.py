"""The annual cycles of a seasonal model, which take the place of its equilibria.

Start with `annual.py`, which lists those that `search.py` finds, for one model or for many draws.
"""
