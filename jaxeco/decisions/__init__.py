"""What to do next, given a model or a fit: how to manage the population, and when to count it.

Start with `management/optimise.py` or `census/best_schedule.py`. Both climb by `ascent.py`.
"""
