"""Everything that an equation written as text may call or apply. Nothing else can run."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

import jaxeco.core.formulas.responses as responses
from jaxeco.core import random
from jaxeco.core.arrays import Quantity
from jaxeco.core.formulas.powers import power


class Function(NamedTuple):
    """A function, its arguments as the manual names them, and how many it accepts."""

    apply: Callable[..., Quantity]
    arguments: str = "x"
    fewest: int = 1
    most: int = 1
    named: tuple[str, ...] = ()  # the arguments, if each must be given with its name


_SIMPLE = ("exp", "expm1", "log", "log1p", "log2", "log10", "abs", "floor", "ceil")
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
CONDITIONALS = ("if", "ifelse", "where")
MULTINOMIAL = "multinomial"  # the one function with several results
DRAWS = ("poisson", "binomial", "negative_binomial", "normal", "lognormal", "gamma", "flow")
REDUCTIONS = ("sum", "mean")  # of a whole array, or along the axis that their second argument names
OF_ARRAYS = (*REDUCTIONS, "rowsums", "colsums", "transpose", "outer", "diag")
_MOST_ARGUMENTS = 100  # of a function that takes any number; each adds steps to compile

FUNCTIONS = {
    **{name: Function(getattr(jnp, name)) for name in (*_SIMPLE, *_TRIGONOMETRIC)},
    "ln": Function(jnp.log),
    "sqrt": Function(lambda x: power(x, 0.5)),
    "mod": Function(jnp.mod, "x, period", 2, 2),
    "min": Function(lambda *values: reduce(jnp.minimum, values), "a, b, ...", 2, _MOST_ARGUMENTS),
    "max": Function(lambda *values: reduce(jnp.maximum, values), "a, b, ...", 2, _MOST_ARGUMENTS),
    **dict.fromkeys(CONDITIONALS, Function(jnp.where, "condition, then, otherwise", 3, 3)),
    "holling_i": Function(responses.holling_i, "prey, attack", 2, 2),
    "holling_ii": Function(responses.holling_ii, "prey, attack, handling", 3, 3),
    "holling_iii": Function(responses.holling_iii, "prey, attack, handling[, exponent]", 3, 4),
    "beddington_deangelis": Function(
        responses.beddington_deangelis, "prey, predator, attack, handling, interference", 5, 5
    ),
    "ratio_dependent": Function(responses.ratio_dependent, "prey, predator, attack, handling", 4, 4),
    "poisson": Function(random.poisson, "mean"),
    "binomial": Function(random.binomial, "n, p", 2, 2),
    MULTINOMIAL: Function(
        lambda n, *p: random.multinomial(
            n, jnp.array(jnp.broadcast_arrays(*p) if any(map(jnp.ndim, p)) else p)
        ),
        "n, p1, p2, ...",
        3,
        _MOST_ARGUMENTS,
    ),
    "negative_binomial": Function(
        random.negative_binomial, "mean = ..., sigma = ...", 2, 2, ("mean", "sigma")
    ),
    "normal": Function(random.normal, "mean, sd", 2, 2),
    "lognormal": Function(random.lognormal, "log_mean, log_sd", 2, 2),
    "gamma": Function(random.gamma, "mean = ..., sd = ...", 2, 2, ("mean", "sd")),
    "flow": Function(random.flow, "rate"),
}

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
