"""The algorithms that find or draw parameters.

For a fit, start with `multistart.py`, which descends from the starts that `proposals.py` chooses.
A posterior goes on from there in `sampler/`. A likelihood by particles has its own, in `particle/`.
"""
