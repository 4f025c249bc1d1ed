"""What a fit learned of an unknown function.

Start with `term.py`, the curve and its band. `visits.py` finds the inputs that the data reached, and
`forms.py` tries the usual formulas against the band.
"""
