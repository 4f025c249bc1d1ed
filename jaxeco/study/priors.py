"""Priors: numpyro distributions, and their text form for files and the command line."""

import math
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Self, TypeAlias, Union

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.formulas.expressions import compile_expression

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The text name, numpyro's class, and its arguments.
_FAMILIES = {
    "normal": ("Normal", ("loc", "scale")),
    "lognormal": ("LogNormal", ("loc", "scale")),
    "halfnormal": ("HalfNormal", ("scale",)),
    "truncatednormal": ("TruncatedNormal", ("loc", "scale", "low", "high")),
    "uniform": ("Uniform", ("low", "high")),
    "loguniform": ("LogUniform", ("low", "high")),
    "exponential": ("Exponential", ("rate",)),
    "gamma": ("Gamma", ("concentration", "rate")),
    "inversegamma": ("InverseGamma", ("concentration", "rate")),
    "beta": ("Beta", ("concentration1", "concentration0")),
    "cauchy": ("Cauchy", ("loc", "scale")),
    "halfcauchy": ("HalfCauchy", ("scale",)),
    "studentt": ("StudentT", ("df", "loc", "scale")),
    "laplace": ("Laplace", ("loc", "scale")),
}


@jax.tree_util.register_static
@dataclass(frozen=True)
class UnsavedPrior:
    """Stands in for a prior with no text form, in a result that was loaded from a file."""

    text: str
    low: float
    high: float
    batch_shape = event_shape = ()

    def log_prob(self, *_: object) -> NoReturn:
        raise ModelError(
            f"The prior {self.text} could not be saved. Pass it again: je.load(path, priors=...)."
        )

    sample = log_prob


Prior: TypeAlias = Union["Distribution", UnsavedPrior]
PriorLike: TypeAlias = Prior | str  # or its text, such as "lognormal(0, 1)"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ByName:
    """A numpyro distribution with its fields in the order of their names.

    numpyro's own order is that of a set, which differs from one process to the next.
    """

    kind: type["Distribution"] = field(metadata={"static": True})
    settings: object = field(metadata={"static": True})
    fields: dict[str, PyTree]


def _field_names(kind: type["Distribution"], count: int) -> tuple[str, ...]:
    """In numpyro's order. A user's subclass may flatten itself into other fields, which are numbered."""
    names = kind.gather_pytree_data_fields()
    return names if len(names) == count else tuple(map(str, range(count)))


def _is_distribution(node: object) -> bool:
    return hasattr(node, "gather_pytree_data_fields")


def _taken_apart(tree: PyTree) -> PyTree:
    def by_name(distribution: "Distribution") -> _ByName:
        values, settings = distribution.tree_flatten()
        fields = dict(zip(_field_names(type(distribution), len(values)), values, strict=True))
        return _ByName(type(distribution), settings, _taken_apart(fields))

    return jax.tree.map(
        lambda node: by_name(node) if _is_distribution(node) else node, tree, is_leaf=_is_distribution
    )


def _put_together(tree: PyTree) -> PyTree:
    def is_apart(node: object) -> bool:
        return isinstance(node, _ByName)

    def distribution(parts: _ByName) -> "Distribution":
        fields = _put_together(parts.fields)
        values = tuple(fields[name] for name in _field_names(parts.kind, len(fields)))
        return parts.kind.tree_unflatten(parts.settings, values)

    return jax.tree.map(lambda node: distribution(node) if is_apart(node) else node, tree, is_leaf=is_apart)


@jax.tree_util.register_pytree_node_class
class PlacedPrior(NamedTuple):
    """A prior and the estimated parameters that it is for, as compiled code takes them."""

    where: Int[Numbers, " places"]
    prior: Prior

    def tree_flatten(self) -> tuple[tuple[Int[Numbers, " places"], PyTree], None]:
        return (self.where, _taken_apart(self.prior)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Int[Numbers, " places"], PyTree]) -> Self:
        where, parts = children
        return cls(where, _put_together(parts))


def as_prior(name: str, given: PriorLike) -> Prior:
    """A continuous numpyro distribution, from one or from text such as "lognormal(log(10), 1)"."""
    if isinstance(given, UnsavedPrior):
        return given
    import numpyro.distributions as dist

    prior = _parse(name, given) if isinstance(given, str) else given
    if not isinstance(prior, dist.Distribution) or prior.support is None or prior.support.is_discrete:
        raise ModelError(
            f"The prior of {name} must be a continuous numpyro distribution, "
            'or text such as "normal(1, 0.5)".'
        )
    return prior


def _parse(name: str, text: str) -> "Distribution":
    import numpyro.distributions as dist

    if not (match := re.fullmatch(r"\s*([A-Za-z_ -]+?)\s*\((.*)\)\s*", text)):
        raise ModelError(f'The prior of {name} must look like "normal(1, 0.5)", not {text!r}.')
    family = re.sub("[_ -]", "", match[1]).lower()
    if family not in _FAMILIES:
        raise ModelError(f"In the prior of {name}: {unknown('distribution', match[1], _FAMILIES)}")
    maker, arguments = _FAMILIES[family]
    words = [word.strip() for word in match[2].split(",")]
    if len(words) != len(arguments) and (family, len(words)) != ("truncatednormal", 3):
        raise ModelError(
            f"The prior of {name} needs the form {family}({', '.join(arguments)}), not {text!r}."
        )
    values = {
        key: float(compile_expression(word, ["inf"])({"inf": math.inf}))
        for key, word in zip(arguments, words, strict=False)
    }
    if family == "truncatednormal":
        values = {
            key: value for key, value in values.items() if key in ("loc", "scale") or math.isfinite(value)
        }
    try:
        if values.get("low", -math.inf) >= values.get("high", math.inf) or not all(
            map(math.isfinite, values.values())
        ):
            raise ValueError
        return getattr(dist, maker)(**values, validate_args=True)
    except ValueError:
        raise ModelError(
            f"The prior of {name}, {text}, is not valid: scales and rates must be positive, and low under "
            "high."
        ) from None


def support(prior: Prior) -> tuple[Quantity, Quantity]:
    """The lowest and highest values that a prior allows."""
    if isinstance(prior, UnsavedPrior):
        return prior.low, prior.high
    allowed = prior.support
    while hasattr(allowed, "base_constraint"):
        allowed = allowed.base_constraint
    if allowed.event_dim:
        raise ModelError(
            f"A {type(prior).__name__} prior ties values together in a way that a fit cannot follow."
        )
    return np.asarray(getattr(allowed, "lower_bound", -np.inf)), np.asarray(
        getattr(allowed, "upper_bound", np.inf)
    )


def text_form(prior: Prior, spec: str = "") -> str | None:
    """Text that `as_prior` reads back to the same distribution, if there is any."""
    if isinstance(prior, UnsavedPrior):
        return None
    kind = type(prior).__name__
    if kind.endswith("TruncatedDistribution") and type(prior.base_dist).__name__ == "Normal":
        family, values = "truncatednormal", [prior.base_dist.loc, prior.base_dist.scale, *support(prior)]
    elif type(prior).__module__.startswith("numpyro.") and kind.lower() in _FAMILIES:
        family, values = kind.lower(), [getattr(prior, argument) for argument in _FAMILIES[kind.lower()][1]]
    else:
        return None
    if any(np.size(value) != 1 for value in values):
        return None
    return f"{family}({', '.join(format(float(np.ravel(value)[0]), spec) for value in values)})"


def describe(prior: Prior) -> str:
    if isinstance(prior, UnsavedPrior):
        return prior.text
    return text_form(prior, ".4g") or type(prior).__name__
