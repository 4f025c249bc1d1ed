"""A user's function as the program that JAX traces from it, and what can be read from that program.

Start with `frozen.py`, which keeps the program. `listing.py` lays it out as simple steps, in which
`switches.py` finds every switch, `draws.py` the random draws, and `cancellation.py` the differences that
rounding would spoil.
"""
