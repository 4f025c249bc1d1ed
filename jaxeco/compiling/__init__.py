"""All that is there to please XLA or to keep its work. Nothing here changes a result.

Start with `jit.py`, through which the package's long computations are compiled. `executables.py` keeps
their code in `store.py`, under `keys.py`; the other files hold forms of small operations that compile to
faster loops.
"""
