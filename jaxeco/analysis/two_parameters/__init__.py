"""The curves in a plane of two parameters on which a bifurcation happens.

Start with `plane.py`, which seeds them from diagrams along a grid of lines. `steady.py` follows those of
equilibria, by the equations in `defining.py`, and `annual.py` those of annual cycles.
"""
