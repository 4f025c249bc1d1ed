"""Whether a community is permanent, and whether it can persist: by theory, then tried against runs."""

from functools import cached_property

import numpy as np

from jaxeco.analysis.coexistence.assumptions import Breaches, breaches
from jaxeco.analysis.coexistence.community import Community
from jaxeco.analysis.coexistence.permanence import Verdict, permanence, persists
from jaxeco.analysis.coexistence.residents import Residents
from jaxeco.analysis.coexistence.trial import Outcome, near_boundaries, try_starts
from jaxeco.analysis.equilibria.ensemble import pilot_draws
from jaxeco.analysis.linear import names_of
from jaxeco.core.errors import listing

_NOTHING = 1e-30  # of a species' smallest usual size
_MOST_REPEATED = 3  # of the starts that refute in a pilot draw, which are then tried in every other


class Verdicts:
    """For each draw. A few pilots are tried in full, and the others from the starts that refuted those."""

    def __init__(self, residents: Residents) -> None:
        self._residents, self._model = residents, residents.model
        self.communities = [
            sorted(
                (one for one in own if one.bears_on_permanence),
                key=lambda one: (one.face.sum(), *~one.face, *one.highest),
            )
            for own in residents.communities
        ]

    @cached_property
    def breaches(self) -> Breaches:
        residents = self._residents
        pilots, rest = pilot_draws(residents.vectors)[0], residents.rest
        return breaches(
            self._model,
            residents.vectors[pilots],
            rest.states[np.isin(rest.owners, pilots)],
            residents.scales.largest,
        )

    def _by_theory(self, draw: int) -> Verdict:
        """A boundary that resists invasion still tells against permanence, where it is smooth."""
        found, reasons = permanence(self.communities[draw]), self.breaches.reasons(self._model)
        culprits = (self.communities[draw][i] for i in found.culprits)
        is_smooth = not self.breaches.rough.any() or any((~one.face).sum() == 1 for one in culprits)
        if reasons and (found.permanent is not False or not is_smooth):
            return Verdict(None, "assumptions", [], ", and ".join(reasons))
        return found

    def _tried(self, verdicts: list[Verdict]) -> list[Verdict]:
        residents, model, scales = self._residents, self._model, self._residents.scales
        open_to_it = np.flatnonzero([one.permanent or one.cause == "assumptions" for one in verdicts])
        if not open_to_it.size:
            return verdicts
        pilots, rest = open_to_it[pilot_draws(residents.vectors[open_to_it])[0]], residents.rest
        faces = residents.faces if residents.is_thorough else residents.faces[:0]
        followed = rest.take(rest.holds | residents.is_thorough)
        by_pilot = [
            near_boundaries(model, faces, followed.states[followed.owners == draw], scales) for draw in pilots
        ]
        owners, starts = pilots.repeat(list(map(len, by_pilot))), np.concatenate(by_pilot)
        outcomes, lost = try_starts(model, residents.vectors[owners], starts, scales)
        refuting = np.unique(starts[outcomes == Outcome.LOST], axis=0)[:_MOST_REPEATED]
        for start in refuting:
            others = np.setdiff1d(open_to_it, [*pilots, *owners[outcomes == Outcome.LOST]])
            repeated = np.tile(start, (others.size, 1))
            more = (others, repeated, *try_starts(model, residents.vectors[others], repeated, scales))
            owners, starts, outcomes, lost = map(
                np.concatenate, zip((owners, starts, outcomes, lost), more, strict=True)
            )

        tried = list(verdicts)
        for run in np.argsort(outcomes, stable=True):
            where = listing(
                f"{name} = {size:.2g}" for name, size in zip(model.species, starts[run], strict=True)
            )
            if outcomes[run] == Outcome.LOST:
                tried[owners[run]] = Verdict(
                    False, "refuted", [], f"from {where} loses {listing(names_of(model, lost[run]))}"
                )
            elif outcomes[run] != Outcome.RECOVERED and tried[owners[run]].permanent:
                tried[owners[run]] = Verdict(None, "no recovery", [], where)
        return tried

    @cached_property
    def permanence(self) -> list[Verdict]:
        return self._tried([self._by_theory(draw) for draw in range(len(self.communities))])

    def _persists(self, communities: list[Community]) -> bool | None:
        """A species that rests on its floor is lost, and one that cycles down to it might be.

        So is one whose troughs are all but 0 where the rates are not smooth, since only rounding ends them.
        """
        on_a_floor, least = self.breaches.are_on_a_floor, _NOTHING * self._residents.scales.smallest
        whole = (one for one in communities if one.face.all() and not on_a_floor(one.highest))
        genuine = [one for one in whole if not (self.breaches.rough & (one.lowest < least)).any()]
        unaided = [one for one in genuine if not on_a_floor(one.lowest)]
        return persists(unaided) or (None if len(unaided) < len(genuine) else persists(unaided))

    @cached_property
    def persistence(self) -> list[bool | None]:
        pairs = zip(self.permanence, self._residents.communities, strict=True)
        return [verdict.permanent or self._persists(own) for verdict, own in pairs]
