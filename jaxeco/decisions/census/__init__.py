"""`best_schedule`: the censuses that would tell most.

Start with `best_schedule.py`. `information.py` finds what any count would add, `exchange.py` chooses among
them, and `judging.py` makes the `plan.py` that is returned.
"""
