"""Terms of a model whose form is unknown, and is learned from the counts.

Start with `unknown.py`, which is what a user declares. `curves.py` turns its coefficients into a function,
from the `bases.py`, and `binding.py` hands that function to the model's own.
"""
