"""Plots of what a study is after, besides its species through time.

Start with `against.py`, which draws a fit against any column. `derived.py` draws derived quantities, and
`effects.py` treatments and groups.
"""
