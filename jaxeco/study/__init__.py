"""A model joined to data, and its likelihood.

Start with `building.py`, which makes a `Study`. It matches columns (`observation/`), gives each replicate its
model (`series`), lays out what is estimated (`parameters/`), checks that it all goes together
(`features`), and packs it into arrays (`rows`, `packed`) for one of the `engines/`. `likelihood.py`
differentiates what that gives. `draws`, `simulation` and `forecast` carry estimates back into runs.
"""
