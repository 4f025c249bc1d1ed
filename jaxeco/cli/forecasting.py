"""The forecasts that `fit`, `sample` and `report` add: their options, their titles and their files."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxeco.cli.options import number, number_or_text, numbers, pairs, repeated, unit_of
from jaxeco.cli.output import progress
from jaxeco.cli.study_options import Texts
from jaxeco.core.errors import ModelError, listing, warn_of
from jaxeco.core.files import Beside, write_csv
from jaxeco.core.results.result import Result

if TYPE_CHECKING:
    from jaxeco.batch.scenario import Change
    from jaxeco.inference.base_result import InferenceResult

_LONGEST_NAME = 80  # of a file, since Windows limits a whole path to 260
_OF_SERIES, _MOST_SERIES = " for series ", 20  # in a report


def forecast_options(
    forecast: Annotated[
        str | None, typer.Option(metavar="TIME", help="Forecast up to this time, or date.")
    ] = None,
    change: Annotated[
        Texts,
        repeated("--change", "NAME=[*]VALUE", "In the forecast, set or multiply a parameter or covariate."),
    ] = None,
    future: Annotated[
        Texts, repeated("--future", "COVARIATE=VALUE", "A covariate's or treatment's value in the forecast.")
    ] = None,
    threshold: Annotated[
        Texts, repeated("--threshold", "SPECIES=VALUE", "Give the risk of falling under this.")
    ] = None,
    record: Annotated[Texts, repeated("--record", "NAME", "A recorded quantity to forecast too.")] = None,
    total: Annotated[
        Texts, repeated("--total", "NAME", "One to forecast as its sum in each interval.")
    ] = None,
    unit: Annotated[
        Texts, repeated("--unit", "COLUMN=VALUE", "With effects, forecast a unit with these, or a 'new' one.")
    ] = None,
) -> dict[str, Any]:
    if forecast is None and (change or future or threshold or record or total or unit):
        raise ModelError(
            "--change, --future and --threshold belong to a forecast, as do --record, --total and "
            "--unit. Add --forecast TIME."
        )

    if forecast is not None and not re.fullmatch(r"\d{4}-\d\d-\d\d", forecast):
        number("--forecast", forecast)

    def changed(text: str) -> "Change":
        value = number("--change", text.removeprefix("*"))
        return (lambda old: value * old) if text.startswith("*") else value

    changes = {name: changed(text) for name, text in pairs("--change", change).items()}
    given = {
        "--forecast": [forecast] if forecast else None,
        "--change": change,
        "--future": future,
        "--threshold": threshold,
        "--record": record,
        "--total": total,
        "--unit": unit,
    }
    return {
        "words": [word for flag, texts in given.items() for text in texts or () for word in (flag, text)],
        "until": forecast,
        "change": changes,
        "record": record,
        "per_interval": total,
        "covariates": {name: number_or_text(text) for name, text in pairs("--future", future).items()},
        "unit": unit_of(unit),
        "threshold": numbers("--threshold", threshold),
        "scenario": [*(change or ()), *(future or ()), *(unit or ())],
    }


def forecasts(result: "InferenceResult", request: dict[str, Any]) -> dict[str, Result]:
    """A forecast for each series, and the risks that were asked for."""
    made: dict[str, Result] = {}
    every = [None] if request["unit"] else list(result.models)
    for series in every if request["until"] is not None else ():
        prediction = result.predict(
            until=request["until"],
            series=series,
            unit=request["unit"],
            change=request["change"],
            covariates=request["covariates"],
            record=request["record"],
            per_interval=request["per_interval"],
            seed=result.seed,
        )
        if prediction.times[-1] <= prediction.data_end and not request["unit"]:
            raise ModelError(
                f"--forecast needs a time after the last census, which is at {prediction.data_end:g}."
            )
        suffix = f"{_OF_SERIES}{series}" if len(every) > 1 else ""
        made[f"forecast{suffix}"] = prediction
        if request["threshold"]:
            made[f"risk{suffix}"] = prediction.risk(request["threshold"])
    return made


def show_added(added: dict[str, Result]) -> None:
    for name, extra in added.items():
        print(f"\n{name[0].upper()}{name[1:]}: {extra}" if " " in name else f"\n{extra}")


def _ending(request: dict[str, Any]) -> str:
    scenario = f", with {', '.join(request['scenario'])}" if request["scenario"] else ""
    return f" to {request['until']}{scenario}"


def titled(added: dict[str, Result], request: dict[str, Any]) -> dict[str, Result]:
    """Titles that tell one forecast from another, so that a report can hold several."""
    levels = " or ".join(f"{name} under {level:g}" for name, level in request["threshold"].items())
    endings = {"forecast": _ending(request), "risk": f": {levels},{_ending(request)}"}
    series = list(dict.fromkeys(name.partition(_OF_SERIES)[2] for name in added if _OF_SERIES in name))
    if left_out := set(series[_MOST_SERIES:]):
        progress(
            f"The report shows the forecasts of {_MOST_SERIES} series; the CSV file has all {len(series)}."
        )
    return {
        name[0].upper() + name[1:] + endings.get(name.split()[0], ""): extra
        for name, extra in added.items()
        if name.partition(_OF_SERIES)[2] not in left_out
    }


def _write(path: Path, made: dict[str, Result], beside: Beside) -> None:
    from jaxeco.checks.prediction import Prediction

    frames = [one.to_frame() for one in made.values() if isinstance(one, Prediction)]
    rows = (row for frame in frames for row in frame.to_numpy().tolist())
    write_csv(path, list(frames[0].columns), rows, beside)


def add_forecasts(page: Path, made: dict[str, Result], request: dict[str, Any]) -> Path:
    """Write them beside a report, under a name that says which they are."""
    owner = "" if page.stem == "report" else f"{page.stem} "
    name = re.sub(r"[^\w.-]+", "_", f"{owner}forecast{_ending(request)}".replace("*", "x"))
    _write(path := page.with_name(f"{name[:_LONGEST_NAME]}.csv"), made, "different")
    return path


def replace_forecasts(out: Path, made: dict[str, Result]) -> None:
    """Write a new fit's. With --force, those of the earlier fit would mislead."""
    path, stale = out / "forecast.csv", sorted(one.name for one in out.glob("forecast_to_*.csv"))
    if made:
        _write(path, made, "locked")
    else:
        try:
            path.unlink(missing_ok=True)
        except PermissionError:
            stale.append(path.name)
    if stale:
        warn_of([f"{out} still holds forecasts of the earlier fit: {listing(stale)}."])
