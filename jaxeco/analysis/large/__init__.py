"""What is asked of many species or stages, where not every subset of them can be tried.

Start with `resilience.py`, on the equilibrium that `settling.py` finds. `growth.py` is for stages.
`uncertain.py` lets both carry a fit's uncertainty.
"""
