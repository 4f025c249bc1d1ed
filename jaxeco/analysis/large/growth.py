"""`asymptotic_growth`: the long-run growth of a population with stages, and what it depends on.

The rate is the dominant eigenvalue of the projection matrix, the stable structure and the reproductive values
are its right and left eigenvectors, and the elasticities follow from both (Caswell 2001). The matrix is the
model's Jacobian where the population is rare, so the model need not be written as one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxeco.analysis.large.settling import Vectors
from jaxeco.analysis.large.uncertain import ByDraw, Uncertain
from jaxeco.analysis.linear import linearise
from jaxeco.analysis.preconditions import concrete, unforced
from jaxeco.analysis.skeleton import on_skeleton
from jaxeco.compiling.jit import Program
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Numbers, Scalar, State, States, Vector
from jaxeco.core.axes.axis import Axis, axes_of
from jaxeco.core.axes.labelled import labelled
from jaxeco.core.errors import ModelError, SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table

_RARE = 1e-40  # the whole population's size; no density dependence is felt there
_FLOOR = 1e-30  # the share that an empty stage is given, so that a ratio of stages has a value
_MOST_TURNS, _SETTLED = 200, 1e-11  # of the structure, where the rates depend on it
_LINEAR, _DISTINCT = 1e-6, 1e-9  # relative differences that rounding does not make
_MOST_ROWS = 30  # of a printed table
_QUANTITIES = ("rate", "factor", "stages", "reproductive_values")


@dataclass(frozen=True, repr=False, eq=False)
class Growth(Uncertain):
    """The arrays are also read by label.

    Attributes:
        rate: the logarithm of the factor in a step; in continuous time, the rate in unit time.
        factor: that factor, λ.
        stages: the stable structure, which adds up to 1.
        reproductive_values: relative to that of the first stage that has any.
        elasticities: of λ to each parameter, by name and in its shape. In continuous time, that is θ dr/dθ.
        sensitivities: likewise, the derivatives of λ; in continuous time, of the rate.
        damping_ratio: how many times as fast the population grows as its slowest transient, in a step.
    """

    model: Model
    rate: float
    factor: float
    stages: Numbers
    reproductive_values: Numbers
    elasticities: dict[str, Numbers]
    sensitivities: dict[str, Numbers]
    damping_ratio: float
    notes: list[str]
    draws: ByDraw = field(default_factory=dict)

    def _estimate(self, name: str) -> object:
        return getattr(self, name) if name in _QUANTITIES else self.elasticities[name]

    def _parts(self) -> Iterator[Part]:
        model, unit = self.model, "a step" if self.model.step_length else "in unit time"
        yield (
            f"In the long run, {model.name} grows by the factor {self._with_interval('factor')} {unit}, "
            f"a rate of {self._with_interval('rate')}."
        )
        if self.draws:
            rates = self.draws["rate"]
            chance = f"It grows with probability {np.mean(rates > 0):.2f}."
            yield f"{chance} Intervals are of 90%, from {len(rates)} draws."
        columns = self._columns("share", "stages") | self._columns(
            "reproductive value", "reproductive_values"
        )
        yield Table(["stage", *columns], zip(model.species[:_MOST_ROWS], *columns.values(), strict=False), 4)
        if each := [self._columns("elasticity", name) for name in self.elasticities]:
            values = np.vstack([np.column_stack(list(own.values())) for own in each])
            order = np.argsort(-np.abs(values[:, 0]), kind="stable")[:_MOST_ROWS]
            rows = ([model.names[i], *values[i]] for i in order if values[i, 0])
            yield Table(["parameter", *each[0]], rows, 4)
        yield from self.notes


class _Dominant(NamedTuple):
    value: Float[np.ndarray, " rows"]
    right: States
    left: States
    others: Float[np.ndarray, "rows others"]  # the growth of the other modes, as `value` measures it
    is_simple: np.ndarray


def _dominant(matrices: Float[np.ndarray, "rows species species"], is_map: bool) -> _Dominant:
    """The eigenvalue with the greatest real part, which for a matrix of stages is real (Perron-Frobenius)."""

    def leading(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots, vectors = np.linalg.eig(matrices)
        order = np.argsort(-roots.real, axis=1)
        vector = np.take_along_axis(vectors, order[:, None, :1], 2)[..., 0].real
        vector = vector / np.take_along_axis(vector, np.abs(vector).argmax(1)[:, None], 1)
        return np.take_along_axis(roots, order, 1), np.where(np.abs(vector) < 1e-15, 0, vector)

    (roots, right), left = leading(matrices), leading(matrices.mT)[1]
    size = np.abs(roots).max(1, keepdims=True)
    is_simple = (roots[:, :1].real - roots[:, 1:2].real > _DISTINCT * size).all(1)
    is_simple &= (right > -_LINEAR).all(1) & (left > -_LINEAR).all(1)
    others = np.abs(roots[:, 1:]) if is_map else roots[:, 1:].real
    return _Dominant(
        roots[:, 0].real, np.abs(right) / np.abs(right).sum(1, keepdims=True), np.abs(left), others, is_simple
    )


def _when_rare(model: Model, vectors: Vectors) -> _Dominant:
    """Where the rates depend on the structure itself, as with two sexes, the two are found in turn."""
    structure = np.full((len(vectors), len(model.species)), 1 / len(model.species))
    for turn in range(_MOST_TURNS):
        states = _RARE * (structure + _FLOOR)
        values, jacobians, _ = linearise(model, vectors, states)
        matrices, made = jacobians[:, 0], np.einsum("rij,rj->ri", jacobians[:, 0], states)
        if not (np.abs(values - made) <= _LINEAR * np.einsum("rij,rj->ri", np.abs(matrices), states)).all():
            raise ModelError(
                f"When it is rare, {model.name} does not change in proportion to its size, as with "
                "immigration or a logarithm, so it has no growth rate. Ask je.resilience where it tends."
            )
        found = _dominant(matrices, model.step_length is not None)
        if np.abs(found.right - structure).max() < _SETTLED or not found.is_simple[0]:
            return found
        structure = found.right if turn < 2 else (structure + found.right) / 2
    raise SolveError(
        f"The structure of {model.name} does not settle when it is rare. Look at it with je.simulate."
    )


@Program
def _derivatives(model: Model, vectors: Vectors, right: States, left: States) -> Float[Array, "rows numbers"]:
    """Of the dominant eigenvalue, by each of the model's numbers."""

    def one(vector: Vector, right: State, left: State) -> Scalar:
        return (
            left @ model.with_vector(vector).evaluate(0.0, _RARE * (right + _FLOOR)) / _RARE / (left @ right)
        )

    return jax.vmap(jax.grad(one))(vectors, right, left)


def is_linear(model: Model) -> bool:
    """Whether it is a matrix of abundances: its function, at the start, doubles with the state."""
    if model.delays or any(model.spec.signed):
        return False
    skeleton, state = model.skeleton(), np.abs(np.asarray(model.initial_state))
    resting = dict.fromkeys(model.spec.covariates, np.ones(()))
    once, twice = (skeleton.evaluate(0.0, times * state, None, resting) for times in (1, 2))
    return bool(np.any(once)) and np.allclose(2 * once, twice, _DISTINCT, 0)


def _stage_axes(model: Model) -> tuple[Axis, ...]:
    """Those of the species, if it is one array."""
    first, *others = model.species.shapes.values()
    return axes_of(first) if first and not others else (Axis("species", tuple(model.species)),)


@on_skeleton
def growth_over(model: Model, draws: Vectors | None, caveats: Sequence[str] = ()) -> Growth:
    """At the model's own values, and for each of the draws."""
    model = concrete(unforced(model, "one growth rate"))
    if model.delays or any(model.spec.signed):
        raise ModelError(
            f"{model.name} has delays or signed states, and a stable structure is one of abundances alone. "
            "Write a delay as stages, or ask je.invasion for the rate at which it grows when rare."
        )
    is_map, own = model.step_length is not None, np.asarray(model.vector)[None]
    vectors = own if draws is None else np.vstack([own, draws])
    found = _when_rare(model, vectors)
    if not found.is_simple[0] or (is_map and found.value[0] <= 0):
        raise SolveError(
            f"{model.name} has no single stable structure: parts of it grow alike without feeding each "
            "other, or it dies out in a few steps. Analyse each population by itself."
        )
    notes, doubts = list(caveats), []
    if not is_linear(model):
        notes.append("The model is not linear, so this is its growth while it is rare.")
    if (found.right[0] * found.left[0] == 0).any():
        notes.append("Some stages never feed those that grow fastest, or are never fed by them.")
    slowest = np.max(found.others[0], initial=0 if is_map else -np.inf)
    with np.errstate(all="ignore"):
        damping = float(found.value[0] / slowest if is_map else np.exp(found.value[0] - slowest))
        rate = np.log(found.value) if is_map else found.value
        slopes = np.asarray(_derivatives(model, vectors, found.right, found.left))
        elasticities = slopes * vectors / (found.value[:, None] if is_map else 1)
    if damping < 1 + _DISTINCT:
        doubts.append(
            "The life cycle is periodic, so a run goes round this structure and never settles at it."
        )
    warn_of(doubts)
    axes, names = _stage_axes(model), [name for name, _ in model.spec.shapes]
    shape = (len(vectors), *(len(axis.labels) for axis in axes))
    first = np.take_along_axis(found.left, (found.left > 0).argmax(1)[:, None], 1)
    by_draw = {
        name: elasticities[:, model.positions(name)].reshape(-1, *model.layout.shape_of(name))
        for name in names
    }
    by_draw |= dict(
        zip(
            _QUANTITIES,
            (rate, np.exp(rate), found.right.reshape(shape), (found.left / first).reshape(shape)),
            strict=True,
        )
    )

    def by_name(numbers: Vector) -> dict[str, Numbers]:
        return model.with_vector(numbers + 0.0).params

    return Growth(
        model,
        float(rate[0]),
        float(np.exp(rate[0])),
        labelled(by_draw["stages"][0], axes),
        labelled(by_draw["reproductive_values"][0], axes),
        by_name(elasticities[0]),
        by_name(slopes[0]),
        damping,
        notes + doubts,
        {} if draws is None else {name: values[1:] for name, values in by_draw.items()},
    )


@checked
def asymptotic_growth(model: Model) -> Growth:
    """A population's long-run growth rate, stable structure, reproductive values and elasticities.

    With density dependence, they are those of the population while it is rare.

    Args:
        model: a map or an ODE that does not depend on the time.

    Examples:
        >>> growth = je.asymptotic_growth(je.models.stage_matrix())
        >>> round(growth.factor, 4), round(float(growth.elasticities["A"]["mature", "mature"]), 4)
        (0.945, 0.2295)
    """
    return growth_over(model, None)
