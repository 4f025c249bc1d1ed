"""Draws from a posterior.

Start with `target.py`, which `nuts.py` explores as `mending.py` directs. `outset.py` places the chains.
"""
