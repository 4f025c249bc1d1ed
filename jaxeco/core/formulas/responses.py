"""Functional responses: the prey that one predator takes in unit time.

The forms are those of Holling (1959), with Real's (1977) exponent for type III; of Beddington (1975) and
DeAngelis, Goldstein and O'Neill (1975); and of Arditi and Ginzburg (1989).

Values and gradients are finite when either species is absent. No small constant is added to a
denominator, so they are exact in any units and at any rarity.
"""

import jax
import jax.numpy as jnp

from jaxeco.core.arrays import Quantity
from jaxeco.core.formulas.powers import power
from jaxeco.core.program.frozen import is_for_reading


def holling_i(prey: Quantity, attack: Quantity) -> Quantity:
    """a N: intake never saturates.

    Args:
        prey: the prey's abundance, N.
        attack: the attack rate, a.

    Examples:
        >>> je.responses.holling_i(prey=20, attack=0.5)
        10.0
    """
    return attack * prey


def holling_ii(prey: Quantity, attack: Quantity, handling: Quantity) -> Quantity:
    """a N / (1 + a h N): intake levels off at 1 / h.

    Args:
        prey: the prey's abundance, N.
        attack: the attack rate, a.
        handling: the time spent on each prey, h.

    Examples:
        >>> je.responses.holling_ii(prey=20, attack=0.5, handling=0.1)
        5.0
    """
    return attack * prey / (1 + attack * handling * prey)


def holling_iii(prey: Quantity, attack: Quantity, handling: Quantity, exponent: Quantity = 2) -> Quantity:
    """a N^q / (1 + a h N^q): sigmoid, so that rare prey are overlooked.

    Args:
        prey: the prey's abundance, N.
        attack: the attack rate, a.
        handling: the time spent on each prey, h.
        exponent: q. At 1 the response is of type II.

    Examples:
        >>> round(je.responses.holling_iii(prey=20, attack=0.5, handling=0.1), 2)
        9.52
    """
    return holling_ii(power(prey, exponent), attack, handling)


def beddington_deangelis(
    prey: Quantity, predator: Quantity, attack: Quantity, handling: Quantity, interference: Quantity
) -> Quantity:
    """a N / (1 + a h N + c P): predators get in each other's way.

    Args:
        prey: the prey's abundance, N.
        predator: the predator's abundance, P.
        attack: the attack rate, a.
        handling: the time spent on each prey, h.
        interference: how much each predator hinders the others, c.

    Examples:
        >>> je.responses.beddington_deangelis(prey=20, predator=4, attack=0.5, handling=0.1, interference=0.5)
        2.5
    """
    return attack * prey / (1 + attack * handling * prey + interference * predator)


def ratio_dependent(prey: Quantity, predator: Quantity, attack: Quantity, handling: Quantity) -> Quantity:
    """a N / (P + a h N), which is type II in N / P. It is 0 when both species are absent.

    Args:
        prey: the prey's abundance, N.
        predator: the predator's abundance, P.
        attack: the attack rate, a.
        handling: the time spent on each prey, h.

    Examples:
        >>> round(float(je.responses.ratio_dependent(prey=20, predator=4, attack=0.5, handling=0.1)), 2)
        2.0
    """
    if is_for_reading.get():
        return attack * prey / (predator + attack * handling * prey)
    # Only the ratio matters; rescaling stops the gradient's squared denominator from underflowing.
    size = jax.lax.stop_gradient(jnp.abs(prey) + jnp.abs(predator))
    size = jnp.where(size == 0, 1.0, size)
    found = attack * (prey / size)
    busy = predator / size + handling * found
    return jnp.where(busy == 0, 0.0, found / jnp.where(busy == 0, 1.0, busy))
