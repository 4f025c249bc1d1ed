"""The formulas that `derive` is given, each joined to the series that it is for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Estimates, Numbers
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import Formula, FormulaLike, as_formula, needs_two_arguments
from jaxeco.core.formulas.of_a_model import readable
from jaxeco.core.layout import OF_EFFECTS, OF_GROUPS
from jaxeco.counts.table import Label
from jaxeco.solve.integrate import integrate
from jaxeco.solve.recorded.reading import check_instant
from jaxeco.solve.settings import Settings
from jaxeco.study.observation.model import Reading
from jaxeco.study.rows import Rows, local_vector
from jaxeco.study.side_terms import OfParameters, names_of_numbers, of_parameters
from jaxeco.study.structure import Structure
from jaxeco.study.study import Study

_FEW_SERIES = 50  # Each takes a moment, and a row of the table.


class Wanted(NamedTuple):
    formula: Formula
    row: int  # its series
    function: OfParameters | None  # None if it changes through time


def wanted_of(
    study: Study, given: Mapping[str, FormulaLike], series: Label | None
) -> Iterator[tuple[str, Wanted]]:
    """One that differs between series comes for each of them, as `name[series]`, unless one is chosen.

    With effects it also comes as `name`, of the intercepts; and then for each series only if they are few,
    and if it reads no effect, which a series' own values already hold.
    """
    spec, unknowns = study.model.spec, study.unknowns
    numbers = names_of_numbers(unknowns)
    for name, text in given.items():
        title, has_state = f"The derived quantity {name}", not callable(text) or needs_two_arguments(text)
        formula = as_formula(
            text, readable(spec) | numbers if has_state else numbers, title, spec.species if has_state else ()
        )
        moves = any(one in spec.species or one not in numbers for one in formula.names)
        plain = [one for one in formula.names if unknowns.layout.positions(one).size]
        roles = {unknowns.layout.by_name[one].role for one in plain if one in unknowns.layout.by_name}
        if moves:
            check_instant(spec, formula)
            if roles.intersection(OF_GROUPS):
                raise ModelError(f"{title} follows one series through time, so it cannot read a spread.")
            if set(formula.names).intersection(unknowns.names).difference(plain):
                raise ModelError(f"{title} follows one series through time, so it reads plain names alone.")
        differs = len(study.series) > 1 and series is None and (moves or any(map(unknowns.varies, plain)))
        if series is None and not (moves or differs) and any(map(unknowns.has_effects, plain)):
            yield name, Wanted(formula, 0, of_parameters(unknowns, formula, None, title))
            if not (differs := 1 < len(study.series) <= _FEW_SERIES and roles.isdisjoint(OF_EFFECTS)):
                continue
        for row in range(len(study.series)) if differs else [0 if series is None else study.row(series)]:
            function = None if moves else of_parameters(unknowns, formula, row, title)
            yield f"{name}[{study.series[row].name}]" if differs else name, Wanted(formula, row, function)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AtTime:
    """A formula at a time of a deterministic run, or at several, as a function of the estimates."""

    where: Int[Numbers, " read"]
    rows: Rows
    time: Float[Numbers, "*times"]
    settings: Settings
    formula: Formula = field(metadata={"static": True})
    structure: Structure = field(metadata={"static": True})

    def __call__(self, values: Estimates) -> Float[Array, "*times"]:
        local = local_vector(self.rows, jnp.asarray(values)[self.rows.positions])
        model = self.structure.model(local, self.rows.drivers)
        times = jnp.append(self.rows.times[0], self.time)
        states = integrate(model, times, self.settings, control_tangents=True).values[1:]
        found = self.structure.observation.values_of([Reading(self.formula)], model, local, times[1:], states)
        return jnp.reshape(found, self.time.shape)
