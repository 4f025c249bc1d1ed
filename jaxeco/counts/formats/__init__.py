"""From a file or a DataFrame to a `Sheet` of named columns.

Start with `sources.py`. Text passes through `decoding` and `delimited`, and a workbook through `workbook`;
`blocks` and `header` then find the table in the rows. R's files (`r_data`, `r_classes`) end in `frames`.
"""
