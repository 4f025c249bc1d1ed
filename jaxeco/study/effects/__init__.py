"""Treatments and random effects: numbers of a study that follow a linear model of its columns.

Start with `design.py`, which joins each `formula.py` to the `table.py` of the study's columns, with the
checks of `confounding.py`. `numbers.py` adds its unknowns, which `applied.py` turns into series' values.
`groups.py` is the distribution of the random effects, and `own_values.py` has each group's value. `units.py`
describes a unit, or a future, that was not observed.
"""
