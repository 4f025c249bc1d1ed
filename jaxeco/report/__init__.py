"""Plots and the HTML report.

Start with `plots.py`, the function behind every `.plot()`; each `plot_*` file registers its figures with
`canvas.py`. `page/` is the report, `explore/` the page with sliders, and `notebook.py` what a notebook shows.
"""
