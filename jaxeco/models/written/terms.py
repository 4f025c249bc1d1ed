"""Building formulas as a person writes them: long sums flat, and no factor of 1 or term of 0."""

from jaxeco.core.formulas.syntax import Node


def number(value: float) -> Node:
    return Node("negative", parts=(number(-value),)) if value < 0 else Node("number", float(value))


def is_number(node: Node, value: float) -> bool:
    return node.kind == "number" and node.value == value


def negative(node: Node) -> Node:
    if is_number(node, 0):
        return node
    return node.parts[0] if node.kind == "negative" else Node("negative", parts=(node,))


def _chained(kind: str, left: Node, mark: str, right: Node) -> Node:
    marks, parts = (left.value, left.parts) if left.kind == kind else ((), (left,))
    return Node(kind, (*marks, mark), (*parts, right))


def plus(left: Node, right: Node) -> Node:
    if is_number(left, 0) or is_number(right, 0):
        return right if is_number(left, 0) else left
    if right.kind == "negative":
        return _chained("sum", left, "-", right.parts[0])
    return _chained("sum", left, "+", right)


def minus(left: Node, right: Node) -> Node:
    return plus(left, negative(right))


def times(left: Node, right: Node) -> Node:
    if is_number(left, 0) or is_number(right, 1):
        return left
    if is_number(right, 0) or is_number(left, 1):
        return right
    if left.kind == "negative":
        return negative(times(left.parts[0], right))
    if right.kind == "negative":
        return negative(times(left, right.parts[0]))
    return _chained("product", left, "*", right)


def over(left: Node, right: Node) -> Node:
    if left.kind == "negative":
        return negative(over(left.parts[0], right))
    return left if is_number(right, 1) else _chained("product", left, "/", right)


def raised(base: Node, exponent: Node) -> Node:
    return base if is_number(exponent, 1) else Node("power", parts=(base, exponent))


def call(name: str, *arguments: Node) -> Node:
    return Node("call", name, arguments)


def compared(mark: str, left: Node, right: Node) -> Node:
    return Node("compare", (mark,), (left, right))
