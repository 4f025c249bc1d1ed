"""Periodic orbits, stable or not, as boundary-value problems: limit cycles, periodic points, annual cycles.

Start with `orbit.py`, which says what a discretisation offers. `shooting.py` is one for ODEs and maps, and
`collocation.py` for delay equations. `family.py` solves either along a path of parameters, and `tracing.py`
follows a whole branch, with the special points that `special.py` and `connections.py` locate.
"""
