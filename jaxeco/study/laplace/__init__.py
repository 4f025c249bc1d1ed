"""The likelihood with its random effects integrated out, by Laplace's approximation.

Start with `marginal.py`, its value and gradient. `curvature.py` has its Hessian, and `importance.py` its
check. `study/engines/laplace.py` is the engine.
"""
