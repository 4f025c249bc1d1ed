"""Which unknowns belong to one series alone, and so meet no other series' own in a curvature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Numbers
from jaxeco.core.errors import ModelError
from jaxeco.core.names import is_traced

Owners = Int[np.ndarray, " unknowns"]  # each one's block, or -1 if it is shared
Whole = Float[Numbers, "*vectors unknowns"]
SharedPart = Float[Numbers, "*vectors shared"]
OwnPart = Float[Numbers, "*vectors blocks own"]

MOST_DENSE = 3000  # unknowns, beyond which a dense matrix takes seconds to factor
# Blocks repay their compiling from so many unknowns, if those are so many times as many as a series uses.
_FEWEST_IN_BLOCKS, _TIMES_AS_MANY = 200, 10


class Partition(NamedTuple):
    shared: Int[Numbers, " shared"]
    own: Int[Numbers, "blocks own"]  # A short block is filled out with the number of unknowns.
    order: Int[Numbers, " unknowns"]  # where each lies among the shared ones, followed by the blocks

    @classmethod
    def of(cls, owners: Owners) -> "Partition":
        shared, members = np.split(np.argsort(owners, kind="stable"), [int(np.sum(owners < 0))])
        _, first, block, sizes = np.unique_all(owners[members])
        place = np.arange(members.size) - first[block]
        own, order = np.full((sizes.size, sizes.max(initial=0)), owners.size), np.empty(owners.size, int)
        own[block, place] = members
        order[shared], order[members] = np.arange(shared.size), shared.size + block * own.shape[1] + place
        return cls(shared, own, order)

    @property
    def owners(self) -> Owners:
        return np.maximum((np.asarray(self.order) - self.shared.size) // self.own.shape[1], -1)

    def split(self, whole: Whole) -> tuple[SharedPart, OwnPart]:
        xp = jnp if is_traced(self, whole) else np
        filled_out = xp.concatenate([whole, xp.zeros_like(whole[..., :1])], -1)
        return filled_out[..., self.shared], filled_out[..., self.own]

    def join(self, shared: SharedPart, own: OwnPart) -> Whole:
        xp = jnp if is_traced(self, shared, own) else np
        return xp.concatenate([shared, own.reshape(*shared.shape[:-1], self.own.size)], -1)[..., self.order]


def partition_for(owners: Owners, coupled: Int[Numbers, " _"], always: bool = False) -> Partition | None:
    """None if a dense matrix serves as well, unless they are `always` wanted.

    A prior or other data join the `coupled` unknowns.
    """
    is_shared = (owners < 0) | np.isin(np.arange(owners.size), coupled)
    is_shared[0] |= not is_shared.any()
    partition = Partition.of(np.where(is_shared, -1, owners))
    shared, own = partition.shared.size, partition.own.shape[1]
    is_worthwhile = owners.size - shared > max(_FEWEST_IN_BLOCKS, _TIMES_AS_MANY * (shared + own))
    if owners.size <= MOST_DENSE and not (is_worthwhile or (always and len(partition.own) > 1)):
        return None
    if shared**2 + partition.own.size * (shared + own) > MOST_DENSE**2:
        raise ModelError(
            f"{shared:,} shared unknowns, and {own:,} more for each of {len(partition.own):,} series, are "
            "too many to estimate. Share or fix more of them, or fit fewer series at once."
        )
    return partition


def require_dense(size: int, what: str) -> None:
    if size > MOST_DENSE:
        raise ModelError(
            f"{what} takes at most {MOST_DENSE:,} unknowns, not {size:,}. Share or fix more of them, or use "
            "fewer series at once."
        )
