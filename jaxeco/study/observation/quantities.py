"""What a channel sees if that is no species: a formula at the census, or its sum over an interval."""

import dataclasses

from jaxeco.core.errors import ModelError, listing
from jaxeco.core.formulas.expressions import Expression
from jaxeco.core.formulas.given import Formula, as_formula
from jaxeco.core.formulas.of_a_model import readable
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.model import Model
from jaxeco.core.spec import Spec
from jaxeco.counts.table import Counts
from jaxeco.solve.recorded.reading import check_instant
from jaxeco.solve.recorded.tallies import Tally, check_tallies
from jaxeco.study.observation.channels import Channel, Observed


def with_quantity(channel: Channel, how: Observed, model: Model, data: Counts) -> Channel:
    """A name of the model comes before a column's. A function is fixed at what it computes now."""
    spec, name = model.spec, channel.name
    if how.of is None and name in spec.species and not how.per_interval:
        return channel
    own = readable(spec)
    taken = {*own, *spec.species.spans, channel.column}
    others = [column for column in data.columns if column not in taken]
    formula = as_formula(
        how.of or name, own | dict.fromkeys(others, ()), f"The quantity {name}", spec.species
    )
    columns = tuple(column for column in formula.names if column in others)
    channel = dataclasses.replace(channel, of=formula, columns=columns)
    if not how.per_interval:
        check_instant(spec, formula)
        return channel
    summed, weight = _factors(spec, formula, columns, name) if columns else (formula, None)
    check_tallies(model, [tally := Tally(f"{name} (summed)", summed)])
    return dataclasses.replace(channel, tally=tally, weight=weight)


def _factors(spec: Spec, formula: Formula, columns: tuple[str, ...], name: str) -> tuple[Formula, Formula]:
    """What is summed, and the factors that read columns, which are known only at the censuses."""
    summed: list[tuple[str, Node]] = []
    weights: list[tuple[str, Node]] = []
    if isinstance(formula, Expression) and (tree := formula.tree).kind == "product":
        for mark, part in zip(("*", *tree.value), tree.parts, strict=True):
            read = set(Expression.of("", part).names)
            is_steady = read <= {*columns, *spec.layout.by_name}
            (weights if is_steady and read.intersection(columns) else summed).append((mark, part))

    def product(text: str, factors: list[tuple[str, Node]]) -> Expression:
        marks, parts = tuple(mark for mark, _ in factors), [part for _, part in factors]
        return Expression.of(text, Node("product", marks, (Node("number", 1.0), *parts)))

    rest = product(f"the sum in {formula.text}", summed)
    if not weights or set(rest.names).intersection(columns):
        raise ModelError(
            f"{name} is summed between censuses, where the column {listing(columns)} is not known. Write "
            'it in a factor of its own in a formula, as in "cases * exp(b * staff)", or make it a covariate.'
        )
    return rest, product(f"the weight in {formula.text}", weights)
