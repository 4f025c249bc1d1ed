"""Functional responses: the prey that one predator takes in unit time.

Values and gradients are finite when either species is absent. No small constant is added to a
denominator, so they are exact in any units and at any rarity.
"""

import jax
import jax.numpy as jnp

from jaxeco.core.arrays import Quantity
from jaxeco.core.program.frozen import is_for_reading
from jaxeco.models.powers import power

__all__ = ["beddington_deangelis", "holling_i", "holling_ii", "holling_iii", "ratio_dependent"]


def holling_i(prey: Quantity, attack: Quantity) -> Quantity:
    """a N: intake never saturates."""
    return attack * prey


def holling_ii(prey: Quantity, attack: Quantity, handling: Quantity) -> Quantity:
    """a N / (1 + a h N): intake levels off at 1 / h."""
    return attack * prey / (1 + attack * handling * prey)


def holling_iii(prey: Quantity, attack: Quantity, handling: Quantity, exponent: Quantity = 2) -> Quantity:
    """a N^q / (1 + a h N^q): sigmoid, so that rare prey are overlooked."""
    return holling_ii(power(prey, exponent), attack, handling)


def beddington_deangelis(
    prey: Quantity, predator: Quantity, attack: Quantity, handling: Quantity, interference: Quantity
) -> Quantity:
    """a N / (1 + a h N + c P): predators get in each other's way."""
    return attack * prey / (1 + attack * handling * prey + interference * predator)


def ratio_dependent(prey: Quantity, predator: Quantity, attack: Quantity, handling: Quantity) -> Quantity:
    """a N / (P + a h N), which is type II in N / P. It is 0 when both species are absent."""
    if is_for_reading.get():
        return attack * prey / (predator + attack * handling * prey)
    # Only the ratio matters; rescaling stops the gradient's squared denominator from underflowing.
    size = jax.lax.stop_gradient(jnp.abs(prey) + jnp.abs(predator))
    size = jnp.where(size == 0, 1.0, size)
    found = attack * (prey / size)
    busy = predator / size + handling * found
    return jnp.where(busy == 0, 0.0, found / jnp.where(busy == 0, 1.0, busy))
