"""A model joined to data, and the one likelihood.

Start with `study.py`. It matches columns (`observation`), gives each replicate its model (`series`) and lays
out what is estimated (`unknowns`), and then packs all that into the arrays that `likelihood.py` reads.
A model with draws is scored by `particles/` instead. `records.py` and `sameness.py` serve saved files.
"""
