"""Parameters that differ between units, or from one period to the next.

Start with `link.py`, the scale on which they differ. `periods.py` makes a model in which they vary in time.
"""
