"""The likeliest role of each column. Whether another reading is as plausible is left to `rivals/`.

Start with `assign.py`, which holds the `Roles`. `time.py`, `series.py` and `measures.py` each fill some;
`time_parts.py` and `own_times.py` serve the first.
"""
