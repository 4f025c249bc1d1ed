"""Species and parameters that are arrays, with a label for each element.

Start with `species.py`: to all other code, such a species is its elements, named as in `vole[north]`.
`axis.py` has the labels, `labelled.py` takes arrays as users give and get them, `sharing.py` lines a model's
arrays up with each other as `declared.py` reads them, and `masks.py` fixes a matrix's zeros and signs.
"""
