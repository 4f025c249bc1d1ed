"""Curvatures and covariances, at a cost that is linear in the number of series.

Start with `partition.py`, which says which unknowns form blocks. `arrow.py` is a matrix with those, and
`algebra.py` treats it and a dense one alike. `axes.py` and `covariance.py` factor and invert either.
"""
