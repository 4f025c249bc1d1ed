"""A user's function as the program that JAX traces from it, and what can be read from that program.

Start with `frozen.py`, which keeps the program once `repeatable.py` has found that there is only one.
`listing.py` lays it out as simple steps, which `primitives.py` classes. In them `switches.py` finds every
switch and `draws.py` the random draws. `rewriting.py` changes a program in two ways: `cancellation.py`
rewrites the differences that rounding would spoil, and `lookups.py` checks its indices. `placement.py`
chooses the device that runs it.
"""
