"""The part of a result that tells of its effects, and that keeps its table short where units are many."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.checks.calls import repeatable
from jaxeco.checks.effects import Groups, GroupValues, Response, response
from jaxeco.checks.prediction import tails
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike
from jaxeco.core.errors import ModelError
from jaxeco.core.names import as_numbers
from jaxeco.core.results.diagnostics import Diagnostic
from jaxeco.core.results.presentation import Cells, Table
from jaxeco.inference.deriving import Deriving
from jaxeco.study.effects.confounding import diagnose_design
from jaxeco.study.effects.own_values import OwnValues

_MOST_ROWS = 20  # for one parameter's series or groups, beyond which a line sums them up
_MOST_OF_GROUPS = 30  # likewise, for the groups of all parameters together


class WithEffects(Deriving):
    @property
    def estimates(self) -> dict[str, float]:
        raise NotImplementedError

    def summary_rows(self) -> Cells:
        """The header and all the rows of the table of estimates."""
        raise NotImplementedError

    def _own_rows(self, own: OwnValues, level: float) -> Float[np.ndarray, "levels 4"]:
        """Each level's estimate, standard error and interval."""
        raise NotImplementedError

    @checked
    @repeatable
    def groups(self, *, level: float = 0.95) -> Groups:
        """Each group's own value of the parameters that have random effects, with its interval.

        Args:
            level: of the intervals.
        """
        tails(level)
        if not self._study.own_values:
            raise ModelError('This fit has no groups. Give it some, as in effects={"r": "(1 | site)"}.')
        values = [
            GroupValues(
                own.coefficient.label,
                own.group,
                own.levels,
                self._own_rows(own, level),
                own.link.title == "log",
            )
            for own in self._study.own_values
        ]
        return Groups(values, level)

    @checked
    @repeatable
    def effect(
        self,
        parameter: str | None = None,
        treatment: str | None = None,
        *,
        at: NumbersLike | None = None,
        level: float = 0.95,
        draws: int = 4000,
        seed: int = 0,
    ) -> Response:
        """A parameter against one of its treatments, for a typical unit and for a new one.

        Args:
            parameter: one with `effects`; by default, the first that has a treatment.
            treatment: a column in its formula; by default, the first of numbers.
            at: the values of that column; by default, a fine grid over those studied.
            level: of the bands.
            draws: how many of the parameters to take.
            seed: of the random numbers.
        """
        rng, x = np.random.default_rng(seed), None if at is None else np.ravel(as_numbers("at", at))
        return response(self._study, self.uncertainty.take(draws, rng), parameter, treatment, x, level, rng)

    def _diagnose_design(self) -> Iterator[Diagnostic]:
        return iter(()) if self._study.design is None else diagnose_design(self._study.design)

    def _effect_lines(self) -> list[str]:
        lines = []
        for one in self._study.design.targets if self._study.design else ():
            name = one.key.block.name if one.key.element else one.key.name
            lines.append(f"Effects on the {one.link.title} scale: {name} ~ {one.predictor.text}")
        return list(dict.fromkeys(lines))

    @cached_property
    def _many(self) -> dict[str, list[str]]:
        """The names of the values that are too many for the table, under a title for each kind."""
        study, kinds = self._study, defaultdict(list)
        for key in (key for key in study.unknowns.keys if key.series and not key.block.is_inner):
            kinds[f"{key._replace(series=None).name} by series"].append(key.name)
        groups = defaultdict[str, list[str]](list)
        for own in study.own_values:
            groups[f"{own.coefficient.label} by {own.group}"] += own.names
        many = {title: names for title, names in kinds.items() if len(names) > _MOST_ROWS}
        are_many = sum(map(len, groups.values())) > _MOST_OF_GROUPS
        return many | {title: names for title, names in groups.items() if are_many or len(names) > _MOST_ROWS}

    @checked
    def table(self, digits: int = 5) -> Table:
        """The table of estimates as it is shown: without the values of very many series or groups.

        Args:
            digits: how many significant ones to show.
        """
        header, rows = self.summary_rows()
        hidden = {name for names in self._many.values() for name in names}
        return Table(header, [row for row in rows if row[0] not in hidden], digits)

    def _many_lines(self) -> Iterator[str]:
        estimates = self.estimates
        for title, names in self._many.items():
            low, middle, high = np.quantile([estimates[name] for name in names], [0, 0.5, 1])
            yield f"{title}: {len(names):,} values from {low:.4g} to {high:.4g}; the median is {middle:.4g}"
        if self._many:
            yield "Each of those is in estimates" + (" and groups()." if self._study.own_values else ".")
