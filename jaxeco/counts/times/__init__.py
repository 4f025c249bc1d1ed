"""What the cells of a time column mean.

Start with `reading.py`, which gives the `Times` of `record.py`. `dates.py` parses one cell, `orders.py`
weighs the ways to read a whole column, and `packed.py` finds dates that are typed as numbers. `cycles.py`
follows times that start again, by the steps in `turns.py`. `parts.py` joins a time from several columns.
"""
