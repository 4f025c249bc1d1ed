"""Curvatures and covariances, at a cost that is linear in the number of series.

`partition.py` says which unknowns form blocks, and `arrow.py` is a matrix with those. `algebra.py` treats it
and a dense matrix alike. `axes.py` and `covariance.py` factor and invert either, in NumPy.
"""
