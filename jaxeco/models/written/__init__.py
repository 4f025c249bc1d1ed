"""A model as a reader would see it on paper.

Start with `equations.py`, which gives any model's formulas as trees: a model file's own, or those that
`traced.py` reads off a Python function, or `indexed.py` off one with arrays, both by the same `rules.py`.
`mathml.py` typesets them, `breaking.py` lets the wide ones break, and `lines.py` sets them out.
"""
