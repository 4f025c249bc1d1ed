"""Functional responses: the prey that one predator takes in unit time. Formulas can call them too."""

from jaxeco.core.formulas.responses import (
    beddington_deangelis,
    holling_i,
    holling_ii,
    holling_iii,
    ratio_dependent,
)

__all__ = ["beddington_deangelis", "holling_i", "holling_ii", "holling_iii", "ratio_dependent"]
