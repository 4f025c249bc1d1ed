"""`derive`, and the derived quantities that a model lists for its table."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.checks.calls import repeatable
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike
from jaxeco.core.errors import ModelError, unsaid
from jaxeco.core.formulas.given import FormulaLike, is_formula
from jaxeco.core.results.diagnostics import Code, Diagnostic, announce
from jaxeco.counts.table import Label
from jaxeco.inference.derived.of_draws import Quantity, ThroughTime, Value
from jaxeco.inference.derived.request import Wanted, wanted_of
from jaxeco.inference.derived.result import Derived
from jaxeco.inference.questions import Questions
from jaxeco.study.side_terms import OfParameters

Row = list[object]
_MOST_SERIES = 12  # whose own derived quantities stand in the table


class Deriving(Questions):
    seed: int

    @property
    def converged(self) -> bool:
        raise NotImplementedError

    def _of_parameters(self, name: str, function: OfParameters) -> Quantity:
        raise NotImplementedError

    def _through_time(
        self, name: str, wanted: Wanted, times: Float[np.ndarray, " times"], draws: int, seed: int
    ) -> Quantity:
        return ThroughTime(name, wanted, self.uncertainty, times, draws, seed)

    def _derived_row(self, derived: Derived, name: str) -> list[Value | str | None]:
        """The cells after the name in the table of estimates."""
        raise NotImplementedError

    @checked
    @repeatable
    def derive(
        self,
        formulas: Mapping[str, FormulaLike] | None = None,
        *,
        series: Label | None = None,
        times: NumbersLike | None = None,
        draws: int = 2000,
        seed: int = 0,
        **named: FormulaLike,
    ) -> Derived:
        """Any function of the parameters, with its standard error, interval and profile.

        Args:
            formulas: a dict of them by name, or give them as keywords; by default, those of the model.
                Each is a formula or a function of `p`. One that also reads a species or a recorded quantity,
                or is a function of `(n, p)`, is followed through time.
            series: the one whose parameters are read. By default, what differs between series comes for each.
            times: for those that change through time; by default, the censuses.
            draws: of the parameters, for those.
            seed: of the random numbers.
            **named: the formulas, by name.

        Examples:
            >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
            >>> derived = je.fit("ricker", counts).derive(msy="r * K / 4")
            >>> round(derived.estimates["msy"], -1)
            10.0
        """
        given = {**(formulas or {}), **named} or dict(self._study.model.spec.derived)
        if not given or not all(map(is_formula, given.values())):
            raise ModelError('Give derive formulas or functions by name, as in derive(msy="r * K / 4").')
        derived = self._derive(dict(wanted_of(self._study, given, series)), times, draws, seed)
        announce(derived.diagnostics)
        return derived

    def _derive(
        self, wanted: Mapping[str, Wanted], times: NumbersLike | None, draws: int, seed: int
    ) -> Derived:
        quantities = {}
        for name, one in wanted.items():
            if one.function is not None:
                quantities[name] = self._of_parameters(name, one.function)
                continue
            own = np.unique(self._study.series[one.row].times) if times is None else np.asarray(times, float)
            quantities[name] = self._through_time(name, one, own, draws, seed)
        doubt = Diagnostic(
            Code.DOUBTFUL_FIT, "The fit did not converge, so do not use what is derived from it."
        )
        inherited = [] if self.converged else [doubt]
        if any(one.function is None for one in wanted.values()):
            inherited += self.uncertainty.diagnostics
        return Derived(quantities, inherited, self._study.data.calendar)

    @cached_property
    def derived(self) -> Derived | None:
        """The quantities that the model lists, for the first few series; None if it lists none."""
        study = self._study
        wanted = wanted_of(study, dict(study.model.spec.derived), None)
        shown = {name: one for name, one in wanted if one.row < _MOST_SERIES}
        with unsaid():  # They stand among the result's own.
            return self._derive(shown, None, 2000, self.seed) if shown else None

    @cached_property
    def _derived_rows(self) -> list[Row]:
        """One that changes through time stands with its value at the last census."""
        if (derived := self.derived) is None:
            return []
        rows: list[Row] = []
        for name in derived.estimates:
            label = derived.label(name, derived.times[name][-1]) if name in derived.times else name
            cells = (
                cell if isinstance(cell, str | None) else float(np.ravel(cell)[-1])
                for cell in self._derived_row(derived, name)
            )
            rows.append([label, *cells])
        return rows

    def _derived_lines(self) -> list[str]:
        listed = self._study.model.spec.derived
        return [f"Derived: {'; '.join(f'{name} = {text}' for name, text in listed)}"] if listed else []
