"""Formulas: text in the grammar of model files, which is never run as code; or a Python function instead.

Start with `given.py`, which takes either. Text is parsed by `syntax.py`, may call `functions.py`, and is
evaluated by `expressions.py`.
"""
