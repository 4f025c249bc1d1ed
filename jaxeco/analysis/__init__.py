"""What a model does at given parameters.

Start with `equilibria/`. It, `long_run/` (runs) and `periodic/` (cycles) serve the other folders. All share
`linear.py` (exact Jacobians at many points) and the checks in `preconditions.py` and `ranges.py`.
"""
