"""From one start to the nearest optimum.

Start with `routes.py`, the plan of a descent, which `levenberg_marquardt.py` or `optax_descent.py` follows.
The first takes the `steps.py`, in `slices.py` of time. `marginal.py` takes them for random effects.
"""
