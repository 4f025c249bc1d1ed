"""The loops that advance a run: `smooth`, `piecewise`, `switched`, `diffeqsolve` and `maps`.

Start with `smooth.py`, the simplest. `runge_kutta.py` and `diffrax_step.py` take one step; `stops.py` says
where steps must land, and `history.py` keeps a delay equation's past. For switches, `locating.py` finds them
and `regimes.py` says what follows; `saltation.py` serves those that fall at once.
"""
