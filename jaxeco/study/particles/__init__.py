"""The likelihood by a particle filter, for models with draws or noisy delays, and to check the Gaussian one.

Start with `swarm.py`, which takes particles through one census. `passes.py` takes them through all the
counts, and `estimate.py` joins several passes into one value with its Monte Carlo error. `paths.py` draws
smoothed states, and `gaussian_check.py` holds the Gaussian filter to particles.
"""
