"""Tables of observations: the readers and the bundled data.

Start with `table.py`, the `Counts` that the rest of the package sees, and then `read.py`, which runs these
steps once each, in this order:

1. columns: `formats/` gives a `Sheet` of `cells`; `tidying` and `unfolding` prepare it
2. roles: `roles/` picks the likeliest time, series, species and count, by `names` and with `times/`
3. check: `rivals/` asks if a rival reading is plausible
4. counts: `assemble` with `labels` and `values`, then `replicates`

Where a step raises a question, `answers` takes each answer through them all before it is offered.
"""
