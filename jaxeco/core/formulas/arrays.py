"""Formulas of whole arrays. Each operation lines its arrays up by their axes, as xarray does.

That is settled once, from the axes of the names, and leaves a tree that plain broadcasting can evaluate.
"""

from collections.abc import Callable, Sequence
from string import ascii_lowercase
from typing import NamedTuple

from jaxeco.core.axes.axis import Axis
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.formulas.functions import DRAWS
from jaxeco.core.formulas.syntax import Node, as_typed

Axes = tuple[Axis, ...]
WHOLE, NEW = ":", "+"  # in the key of a "pick": all of an axis, and a new one


class Lined(NamedTuple):
    node: Node
    axes: Axes = ()


def in_words(axes: Axes) -> str:
    return " by ".join(axis.name or str(len(axis.labels)) for axis in axes) or "one number"


def _einsum(parts: Sequence[Lined], indices: Sequence[Sequence[int]], kept: Sequence[int]) -> Lined:
    """Einstein's sum over each index that is not kept."""
    axes = {
        i: axis
        for part, own in zip(parts, indices, strict=True)
        for i, axis in zip(own, part.axes, strict=True)
    }
    *given, result = ("".join(ascii_lowercase[i] for i in own) for own in (*indices, kept))
    node = Node("einsum", f"{','.join(given)}->{result}", tuple(part.node for part in parts))
    return Lined(node, tuple(axes[i] for i in kept))


def _joint_axes(parts: Sequence[Lined]) -> Axes:
    distinct = sorted(dict.fromkeys(part.axes for part in parts if part.axes), key=len, reverse=True)
    if len(distinct) < 2:
        return distinct[0] if distinct else ()
    joint = tuple(dict.fromkeys(axis for axes in distinct for axis in axes))
    is_square = any(len(set(axes)) < len(axes) for axes in distinct)
    if is_square or len(joint) > max(2, len(distinct[0])) or not all(axis.name for axis in joint):
        raise ModelError(
            f"Arrays of {in_words(distinct[0])} and of {in_words(distinct[1])} cannot be lined up. For a "
            "matrix product write A @ x; for a matrix from vectors, outer(x, y) or diag(x)."
        )
    return joint


def spread_over(part: Lined, axes: Axes) -> Node:
    """In a shape that broadcasts over these axes."""
    if part.axes in ((), axes):
        return part.node
    order = [part.axes.index(axis) for axis in axes if axis in part.axes]
    node = part.node if order == sorted(order) else _einsum([part], [range(len(order))], order).node
    return Node("pick", tuple(WHOLE if axis in part.axes else NEW for axis in axes), (node,))


def _elementwise(node: Node, parts: Sequence[Lined]) -> Lined:
    axes = _joint_axes(parts)
    return Lined(node._replace(parts=tuple(spread_over(part, axes) for part in parts)), axes)


def _matrix_product(left: Lined, right: Lined) -> Lined:
    """It sums over the left's last axis, and the first such axis of the right."""
    if not left.axes or left.axes[-1] not in right.axes:
        raise ModelError(
            f"@ sums over the last axis on its left, which its right must have too. Here they are "
            f"{in_words(left.axes)}, and {in_words(right.axes)}."
        )
    *others, summed = own = list(range(len(left.axes)))
    theirs, place = [len(own) + i for i in range(len(right.axes))], right.axes.index(left.axes[-1])
    kept, theirs[place] = [*theirs[:place], *others, *theirs[place + 1 :]], summed
    return _einsum([left, right], [own, theirs], kept)


def _product(node: Node, parts: Sequence[Lined]) -> Lined:
    total = parts[0]
    for mark, part in zip(node.value, parts[1:], strict=True):
        total = (
            _matrix_product(total, part)
            if mark == "@"
            else _elementwise(Node("product", (mark,)), [total, part])
        )
    return total


def _picked(labels: Sequence[str], array: Lined) -> Lined:
    """One label serves for an array with two axes, if only one has it."""
    axes = array.axes
    if not axes:
        raise ModelError("Square brackets pick from an array, and this is one number. Use round brackets.")
    typed = [axis._replace(labels=tuple(map(as_typed, axis.labels))) for axis in axes]
    owners = [i for i, axis in enumerate(typed) if labels[0] in axis.labels]
    if len(labels) == 1 == len(owners):
        labels = [labels[0] if i in owners else WHOLE for i in range(len(axes))]
    if len(labels) != len(axes):
        raise ModelError(f"[{', '.join(labels)}] needs a label or a : for each axis of {in_words(axes)}.")
    key = tuple(
        WHOLE if label == WHOLE else axis.place(label) for label, axis in zip(labels, typed, strict=True)
    )
    kept = tuple(axis for axis, own in zip(axes, key, strict=True) if own == WHOLE)
    return Lined(Node("pick", key, (array.node,)), kept)


def _summed(array: Lined, along: str | None, is_mean: bool) -> Lined:
    names = [axis.name for axis in array.axes]
    if along is not None and names.count(along) != 1:
        twice = f"The matrix has {along} twice. Write rowsums(...) or colsums(...)."
        raise ModelError(twice if along in names else unknown("axis", along, names))
    kept = [] if along is None else [i for i, name in enumerate(names) if name != along]
    total, count = _einsum([array], [range(len(names))], kept), 1.0
    for axis in (axis for i, axis in enumerate(array.axes) if is_mean and i not in kept):
        count *= len(axis.labels)
    return (
        Lined(Node("product", ("/",), (total.node, Node("number", count))), total.axes) if is_mean else total
    )


def _of_arrays(name: str, along: str | None, parts: Sequence[Lined]) -> Lined:
    match name, [len(part.axes) for part in parts]:
        case ("sum" | "mean", [count]) if count:
            return _summed(parts[0], along, name == "mean")
        case ("rowsums" | "colsums" | "transpose", [2]):
            return _einsum(parts, [(0, 1)], {"rowsums": [0], "colsums": [1], "transpose": [1, 0]}[name])
        case ("outer", [1, 1]):
            return _einsum(parts, [[0], [1]], [0, 1])
        case ("diag", [1]):
            return Lined(Node("diagonal", parts=(parts[0].node,)), parts[0].axes * 2)
    wanted = {"sum": "an array", "mean": "an array", "outer": "two vectors", "diag": "a vector"}
    raise ModelError(
        f"{name} takes {wanted.get(name, 'a matrix')}, not {listing(in_words(p.axes) for p in parts)}."
    )


def lined_up(node: Node, axes_of_name: Callable[[str], Axes]) -> Lined:
    """A tree that reads no array stays as it is."""
    if node.kind in ("name", "lag"):
        return Lined(node, axes_of_name(node.value if node.kind == "name" else node.value[0]))
    parts = [lined_up(part, axes_of_name) for part in node.parts]
    if node.kind == "index":
        return _picked(node.value, parts[0])
    if node.kind == "array":
        name, along = node.value
        return _of_arrays(name, along, parts)
    return (
        _product(node, parts) if node.kind == "product" and "@" in node.value else _elementwise(node, parts)
    )


def with_single_draws(node: Node, axes_of_name: Callable[[str], Axes]) -> Node:
    """A draw of one number stays so in a choice by element, whose guard would else give each its own."""
    node = node._replace(parts=tuple(with_single_draws(part, axes_of_name) for part in node.parts))
    is_single = node.kind == "call" and node.value in DRAWS and not lined_up(node, axes_of_name).axes
    return Node("single", parts=(node,)) if is_single else node
