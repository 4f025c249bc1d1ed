"""The keys that a model file may hold, and the type of each value."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jaxeco.core.errors import ModelError, listing, unknown

VERSION = 5  # of the file format. Any change to the format raises it.
# These limit the work that a file from someone else can ask for. A model written in Python may be larger.
MOST_SPECIES = 50
MOST_NAMES = 1000  # in one table
_LONGEST_NAME = 100  # characters; more than any real name, and few enough to print

Check = Callable[[object], object]
TableCheck = Callable[[object], dict[str, object]]


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put the place in front of the message of any error."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ModelError(f"Expected a number without quotes, not {value!r:.60}.")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ModelError("The number is too large.")
    return float(value)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ModelError(f"Expected text in quotes, not {value!r:.60}.")
    return value


def _formula(value: object) -> str:
    return repr(_number(value)) if isinstance(value, int | float) else _text(value)


def _amount(value: object) -> float | str:
    """A number, or a parameter's name."""
    return value.strip() if isinstance(value, str) else _number(value)


def _list(check: Check) -> Check:
    def checked(value: object) -> list[object]:
        if not isinstance(value, list):
            raise ModelError(f"Expected a list in square brackets, not {value!r:.60}.")
        return [check(item) for item in value]

    return checked


def _bounds(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2 or any(isinstance(limit, str) for limit in value):
        raise ModelError(f"Expected [lowest, highest], with inf or -inf for no limit, not {value!r:.60}.")
    return _number(value[0]), _number(value[1])


def _span(value: object) -> object:
    is_several = isinstance(value, list) and any(isinstance(part, list) for part in value)
    return _list(_list(_number))(value) if is_several else _list(_number)(value)


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"Expected true or false, without quotes, not {value!r:.60}.")
    return value


def _by_name(check: Check) -> Check:
    """A table whose keys are the user's own names."""

    def checked(table: object) -> dict[str, object]:
        if not isinstance(table, dict):
            raise ModelError(f"Expected lines of name = value under a [heading], not {table!r:.60}.")
        if len(table) > MOST_NAMES:
            raise ModelError(f"A table may hold {MOST_NAMES} names. Write a larger model in Python.")
        for name in table:
            if name in ("version", "step_length", "extra_likelihood"):
                raise ModelError(f"Move {name} to the top of the file, above the first [heading].")
        return _fields(dict.fromkeys(table, check))(table)

    return checked


def _fields(checks: Mapping[str, Check], *required: str) -> TableCheck:
    """A table with fixed keys."""

    def checked(table: object) -> dict[str, object]:
        if not isinstance(table, dict):
            raise ModelError(f"Expected a table with {listing(checks)}, not {table!r:.60}.")
        found = {}
        for key, value in table.items():
            if key not in checks:
                raise ModelError(unknown("key", key[:60], checks))
            with within(key):
                found[key] = checks[key](value)
        if missing := [key for key in required if key not in found]:
            raise ModelError(f"Missing {listing(missing)}. `jaxeco new FILE.toml` writes a full example.")
        return found

    return checked


def _or_number(check: Check, bare: Check = _number) -> Check:
    """A bare number is short for { value = number }."""
    return lambda given: check(given) if isinstance(given, dict) else {"value": bare(given)}


def _numbers(value: object) -> object:
    """One, or an array's: in lists, or by label."""
    if isinstance(value, dict):
        return {label: _numbers(own) for label, own in value.items()}
    return _list(_numbers)(value) if isinstance(value, list) else _number(value)


def _start(value: object) -> object:
    """Numbers, or a formula."""
    return value if isinstance(value, str) else _numbers(value)


def _labels(value: object) -> object:
    """A list of them, their number, or the file whose rows have them."""
    is_listed = isinstance(value, list) and all(isinstance(label, str | int | float) for label in value)
    if not is_listed and type(value) not in (int, str):
        raise ModelError(f'Expected labels such as ["north", "south"], or how many, not {value!r:.60}.')
    return value


def _axis_names(value: object) -> object:
    return _list(_text)([value] if isinstance(value, str) else value)


def _species(given: object) -> object:
    return _SPECIES(given) if isinstance(given, dict) else {"value": _start(given)}


def _kind(value: object) -> str:
    if (kind := _text(value).lower()) not in ("ode", "dde", "map"):
        raise ModelError(unknown("kind", _text(value)[:60], ("ode", "dde", "map")))
    return kind


def _scale(value: object) -> object:
    return value if isinstance(value, str) else _by_name(_text)(value)


_ABOUT_A_NUMBER: dict[str, Check] = {"bounds": _bounds, "prior": _text, "meaning": _text}
_ABOUT_AN_ARRAY: dict[str, Check] = {"axes": _axis_names, "file": _text}
_QUANTITY = _fields({"value": _numbers, **_ABOUT_A_NUMBER, **_ABOUT_AN_ARRAY, "mask": lambda marks: marks})
_SPECIES = _fields({"value": _start, **_ABOUT_A_NUMBER, **_ABOUT_AN_ARRAY})
_COVARIATE = _fields(
    {
        "value": _number,
        "times": _list(_number),
        "values": _list(_number),
        "interpolation": _text,
        "meaning": _text,
    }
)
_UNKNOWN = _fields(
    {"span": _span, "size": _number, "meaning": _text}
    | dict.fromkeys(("positive", "increasing", "decreasing", "zero_at_zero"), _flag),
    "span",
)
_AMOUNTS = _by_name(lambda given: _numbers(given) if isinstance(given, list | dict) else _amount(given))
_EVENT = _fields({"time": _amount, "when": _text, "add": _AMOUNTS, "multiply": _AMOUNTS})
_FILE = _fields(
    {
        "kind": _kind,
        "axes": _by_name(_labels),
        "species": _by_name(_species),
        "parameters": _by_name(_or_number(_QUANTITY, _numbers)),
        "unknown": _by_name(_UNKNOWN),
        "equations": _by_name(_formula),
        "helpers": _by_name(_formula),
        "covariates": _by_name(_or_number(_COVARIATE)),
        "events": lambda given: _list(_EVENT)([given] if isinstance(given, dict) else given),
        "history": _by_name(_formula),
        "derived": _by_name(_text),
        "extra_likelihood": _text,
        "scale": _scale,
        "step_length": _number,
        "period": _number,
        "version": _number,
        "description": _text,
        "source": _text,
    },
    "kind",
    "species",
    "equations",
)


def check_tables(tables: dict[str, Any]) -> dict[str, Any]:
    """A file's tables with every key and type checked, and absent tables made empty."""
    _check_version(tables.get("version", VERSION))
    empty: dict[str, Any] = {
        name: {} for name in ("axes", "parameters", "unknown", "helpers", "covariates", "history")
    }
    file: dict[str, Any] = empty | {"events": []} | _FILE(tables)
    if not 1 <= len(file["species"]) <= MOST_SPECIES:
        raise ModelError(f"[species] must list 1 to {MOST_SPECIES} species. Write a larger model in Python.")
    _check_names(file)
    for section in ("equations", "history"):
        for name in file[section]:
            if name not in file["species"]:
                raise ModelError(f"{section}: {unknown('species', name[:60], file['species'])}")
    if missing := [name for name in file["species"] if name not in file["equations"]]:
        raise ModelError(f"There is no equation for {listing(missing)}. Add one under [equations].")
    if any(("time" in event) == ("when" in event) for event in file["events"]):
        raise ModelError(
            'events: Give each a time, or a condition such as when = "deer > limit", and not both.'
        )
    if "step_length" in file and file["kind"] != "map":
        raise ModelError('Only a map has a step_length. Remove it, or set kind = "map".')
    return file


def _check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise ModelError(
            f"version is that of the file format. Write version = {VERSION}, not {version!r:.60}."
        )
    if version > VERSION:
        raise ModelError(
            f"The file has format version {version}, and this jaxeco reads up to {VERSION}. Upgrade jaxeco."
        )


def helper_names(key: str) -> list[str]:
    """Commas part the names of a multinomial draw's counts."""
    return [name.strip() for name in key.split(",")] if "," in key else [key]


def _check_names(file: dict[str, Any]) -> None:
    roles = {"t": "time"} | {f"{name}_0": f"the initial value of {name}" for name in file["species"]}
    for section in ("species", "parameters", "unknown", "covariates", "helpers"):
        split = helper_names if section == "helpers" else lambda key: [key]
        for name in (name for key in file[section] for name in split(key)):
            is_legible = name.isprintable() and 0 < len(name) <= _LONGEST_NAME and name == name.strip()
            if not is_legible or "`" in name:
                raise ModelError(f"{section}: {name[:60]!r} cannot be a name. Use letters, digits and _.")
            if name in roles:
                raise ModelError(f"{section}: {name} is already {roles[name]}. Choose another name.")
            roles[name] = f"in [{section}]"
