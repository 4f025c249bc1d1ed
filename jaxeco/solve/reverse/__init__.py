"""Reverse mode, whose cost does not grow with the number of parameters.

Start with `tape.py`, which differentiates any loop of unknown length. `loops.py` puts each of ours on it, and
`linear.py` lets one rule serve both modes.
"""
