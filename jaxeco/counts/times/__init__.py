"""What the cells of a time column mean.

Start with `reading.py`. `dates.py` parses one cell, `orders.py` weighs the ways to read a whole column,
`packed.py` finds dates that are typed as numbers, `turns.py` follows times that start again, and `parts.py`
joins the parts of a time from several columns.
"""
