"""Tables of observations: the readers and the bundled data.

Start with `table.py`, the `Counts` that the rest of the package sees, and then `read.py`, which runs these
steps once each, in this order:

1. bytes: `sources`, `decoding`
2. cells: `delimited`, `workbook`, `r_data`, `cells`
3. columns: `header` or `frames`, then `tidying`, give a `Sheet`
4. roles: `roles/` picks the likeliest time, series, species and count, by `names` and with `times/`
5. check: `rivals/` asks if a rival reading is plausible
6. counts: `assemble` with `labels` and `values`, then `replicates`
"""
