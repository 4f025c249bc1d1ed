"""Random runs: draws, flows of individuals, and environmental noise.

Start with `runs.py`. A *walk* takes one run or particle from census to census: `map_walk.py` by steps, and
`timed_walk.py` in continuous time, with the moves of `leaps.py` or `drift.py` and the past of `recall.py`.
`splitting.py` adds noise to the ordinary solvers. `streams.py` and `variates.py` make the random numbers.
"""
