"""The one check of every public argument's type and shape. Start with `checking.py`."""
