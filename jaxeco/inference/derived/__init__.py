"""Quantities that follow from a result's parameters, such as a sustainable yield, with their uncertainty.

Start with `result.py`. `request.py` reads the user's formulas, `of_fit.py` gives a fit's errors and
intervals, and `of_draws.py` those that come from draws: a posterior's, and any that change through time.
"""
