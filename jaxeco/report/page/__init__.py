"""The report: one HTML file with its figures inside, no scripts, and every name from a user escaped.

Start with `assemble.py`. The sections are in `method.py` (what was done) and `findings.py` (what came of it).
`repeating.py` writes the commands that make it again.
"""
