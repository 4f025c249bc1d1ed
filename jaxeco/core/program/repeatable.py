"""Refusing a function that gives two answers for one input.

JAX calls a function once and keeps its arithmetic, so one number from NumPy's generator would serve for
every step of every run.
"""

import inspect
import pickle
import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from jaxeco.core.errors import ModelError

Traced = TypeVar("Traced")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CONFIRMATIONS = 8


def _generator_states(function: Callable[..., object]) -> bytes:
    """Of the global generators, and of those in the function's module, closure or defaults.

    Two calls alone would seldom show a rare draw, such as `rng.random() < 0.01`.
    """
    function, named = inspect.unwrap(function), list[object]()
    if inspect.isfunction(function):
        named += [*function.__globals__.values(), *(function.__defaults__ or ())]
        with suppress(ValueError):  # The closure holds a name that is not yet set.
            named += inspect.getclosurevars(function).nonlocals.values()
    own = [one for one in named if type(one) in _GENERATORS]
    return pickle.dumps((np.random.get_state(), random.getstate(), own))


def _draws_at_every_call(function: Callable[..., object], trace: Callable[[], object]) -> bool:
    """Another thread may be drawing too, but would then also do so in an equal pause between the calls."""
    for _ in range(_CONFIRMATIONS):
        before, begun = _generator_states(function), time.perf_counter()
        trace()
        after = _generator_states(function)
        time.sleep(time.perf_counter() - begun)
        if after == before or _generator_states(function) != after:
            return False
    return True


def traced_twice(
    function: Callable[..., object], name: str, trace: Callable[[], Traced], digest: Callable[[Traced], str]
) -> tuple[Traced, str]:
    """What `trace` makes of the function, with its digest, if a second call makes the same."""
    first = trace()
    before = _generator_states(function)
    second = trace()
    is_drawing = _generator_states(function) != before and _draws_at_every_call(function, trace)
    if is_drawing or (known := digest(first)) != digest(second):
        raise ModelError(
            f"{name} gives two answers for one input, as when it uses numpy.random, a clock or a counter. "
            "Only its first answer would ever be used. For chance in a model, use je.random, as in "
            "je.random.normal(0, 0.3), which draws afresh at each step; make any other changing number a "
            "parameter or a covariate."
        )
    return first, known
