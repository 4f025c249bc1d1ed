"""A program with its cancellations rewritten and its indices checked, and otherwise as it was written."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from jaxeco.core.program.cancellation import Cancellations
from jaxeco.core.program.listing import Block, Branching, Listing, Values
from jaxeco.core.program.lookups import Flags, Lookups


class Mending:
    """Takes the program's inputs, and gives its results. It is false if there is nothing to mend.

    A condition stays one, so that a branch that is not taken can put no NaN into a gradient.
    """

    def __init__(self, program: ClosedJaxpr, states: Sequence[int]) -> None:
        self.listing = listing = Listing(program, opened_rules="none")
        self.rewritten = Cancellations(listing, [listing.inputs[i] for i in states]).mended
        self.lookups = Lookups(listing)

    def __bool__(self) -> bool:
        return bool(self.rewritten or self.lookups.steps or self.listing.spreads_draws)

    def __call__(self, *inputs: Array) -> list[Array]:
        listing = self.listing
        values = listing.constants | dict(zip(listing.inputs, inputs, strict=True))
        results, spoilt = self._run(listing.nested, listing.outputs, values, {})
        if not self.lookups.steps:
            return results
        return [jnp.where(flags, jnp.nan, result) for result, flags in zip(results, spoilt, strict=True)]

    def _run(
        self, block: Block, results: Sequence[int], given: Values, flagged: Flags
    ) -> tuple[list[Array], list[Array]]:
        """The results of a block, and which of their elements are spoilt, if any index is checked."""
        values, flags = dict(given), dict(flagged)
        for part in block:
            if isinstance(part, Branching):
                self._branch(part, values, flags)
            else:
                part.take(values, self.rewritten)
                self.lookups.follow(part, values, flags)
        spoilt = [self.lookups.flags_of(place, flags) for place in results] if self.lookups.steps else []
        return [values[place] for place in results], spoilt

    def _branch(self, condition: Branching, values: Values, flags: Flags) -> None:
        branches = [
            partial(self._run, block, results, values, flags) for block, results in condition.branches
        ]
        results, spoilt = lax.switch(values[condition.choice], branches)
        values |= zip(condition.outputs, results, strict=True)
        for place, own in zip(condition.outputs, spoilt, strict=False):
            flags[place] = own | self.lookups.flags_of(condition.choice, flags)
