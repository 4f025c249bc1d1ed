"""Who can invade whom, on whatever the others settle on, and whether the whole community is permanent.

Start with `invasion.py`. `residents.py` finds the attractors of every sub-community, for one model or many
draws; `rare_growth.py` measures an invader's rate on each; `permanence.py` draws the conclusion.
`verdicts.py` lets that stand only if the theory's `assumptions` hold, and a `trial` by runs bears it out.
"""
