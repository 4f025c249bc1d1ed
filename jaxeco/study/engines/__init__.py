"""The ways to compute a likelihood. Each is an `Engine`, whose interface is in `study/packed.py`.

Start with `choice.py`. `exact.py` scores a single run. `gaussian.py` is the filter of `kalman.py` and
`quadrature.py`, which `gaussian_check.py` holds to particles. `particle.py` is that of `study/particles/`.
`laplace.py` integrates random effects out of either of the first two.
"""
