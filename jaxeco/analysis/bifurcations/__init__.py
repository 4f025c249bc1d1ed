"""How equilibria and cycles change along a parameter.

Start with `diagram.py`. `equilibrium_atlas.py` follows each branch of equilibria by `continuation.py`, and
locates its special points by `crossings.py`. `cycle_atlas.py` does the same for cycles. `boundary.py` and
`cycle_boundary.py` find the nearest change of stability for many draws.
"""
