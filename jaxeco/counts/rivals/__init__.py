"""Other readings of a table than the one that its roles give.

Start with `check.py`. Each function that it lists yields a question if its kind of rival is plausible.
"""
