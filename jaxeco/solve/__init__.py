"""One run of a model, and its derivatives.

Start with `simulate.py`, then `integrate.py`, which every room above calls and which chooses one of the
`loops/`. `vector_field.py` is the model in the solver's coordinates. Random runs are in `chance/`.
"""
