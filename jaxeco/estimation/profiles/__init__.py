"""Profile likelihoods: the best fit at each value of one parameter, and the interval that follows.

Start with `profile.py`, which chooses among the walks of `smooth.py`, `noisy.py` and `lags.py`.
"""
