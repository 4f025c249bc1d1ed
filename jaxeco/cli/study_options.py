"""The options with which `fit` and `sample` read the data and join it to the model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxeco.cli import reading
from jaxeco.cli.options import (
    Events,
    for_all_or_by_name,
    number,
    number_or_text,
    numbers,
    numbers_by_species,
    pairs,
    parse_event,
    repeated,
)
from jaxeco.core.errors import DataError, unknown
from jaxeco.study.observation import families

if TYPE_CHECKING:
    from jaxeco.counts.table import Counts

Texts = list[str] | None


def data_options(
    time: reading.Time = None,
    species: reading.Species = None,
    series: reading.Series = None,
    count: reading.Count = None,
    only: Annotated[Texts, repeated("--only", "SERIES", "Fit only this series (repeat it).")] = None,
    time_unit: reading.TimeUnit = None,
    origin: reading.Origin = None,
    date_order: reading.DateOrder = None,
    year: reading.Year = None,
    row_order: reading.RowOrder = None,
    decimal: reading.Decimal = None,
    missing: reading.Missing = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    header: reading.Header = None,
    names: reading.Names = None,
    sheet: reading.Sheet = None,
    block: reading.Block = None,
) -> Callable[[list[str]], "Counts"]:
    given = {name: value for name, value in locals().items() if name != "only"}

    def read(sources: list[str]) -> "Counts":
        counts = reading.load_data(sources, **given)
        return counts.select(*only) if only else counts

    return read


def observation_options(
    observe: Annotated[
        Texts, repeated("--observe", "SPECIES=COLUMN", "The column that counts a species.")
    ] = None,
    quantity: Annotated[
        Texts, repeated("--quantity", "COLUMN=FORMULA", "A column that counts a total: adults+pupae.")
    ] = None,
    noise: Annotated[
        Texts,
        repeated("--noise", "[SPECIES=]FAMILY", f"One of {', '.join(families.NAMES)}; or FILE.py:FUNCTION."),
    ] = None,
    pool_noise: Annotated[bool, typer.Option("--pool-noise", help="One sigma for all species.")] = False,
    detection: Annotated[
        Texts, repeated("--detection", "SPECIES=FRACTION", "The fraction seen, or 'estimate'.")
    ] = None,
    effort: Annotated[Texts, repeated("--effort", "SPECIES=COLUMN", "The column of known effort.")] = None,
    se: Annotated[Texts, repeated("--se", "SPECIES=COLUMN", "The column of known standard errors.")] = None,
    limit: Annotated[Texts, repeated("--limit", "SPECIES=VALUE", "A detection limit.")] = None,
    per_interval: Annotated[
        Texts, repeated("--per-interval", "NAME", "It is a sum since the census before.")
    ] = None,
    trials: Annotated[
        Texts, repeated("--trials", "NAME=COLUMN", "The number out of which it was counted.")
    ] = None,
    at: Annotated[
        Texts, repeated("--at", "NAME=SHARE", "In a map, how far into the step it was surveyed.")
    ] = None,
) -> dict[str, object]:
    from jaxeco.models.scripts import function_or_text
    from jaxeco.study.observation.channels import Observed

    fractions = {
        name: text if text == "estimate" else number("--detection", text)
        for name, text in pairs("--detection", detection).items()
    }
    fields: dict[str, dict[str, Any]] = {
        "column": pairs("--observe", observe),
        "of": pairs("--quantity", quantity),
        "detection": fractions,
        "effort": pairs("--effort", effort),
        "se": pairs("--se", se),
        "limit": numbers("--limit", limit),
        "per_interval": dict.fromkeys(per_interval or (), True),
        "trials": {name: number_or_text(text) for name, text in pairs("--trials", trials).items()},
        "at": numbers("--at", at),
    }
    names = dict.fromkeys(name for by_name in fields.values() for name in by_name)
    observed = {
        name: Observed(**{field: by_name[name] for field, by_name in fields.items() if name in by_name})
        for name in names
    }
    return {
        "observe": observed,
        "noise": for_all_or_by_name("--noise", noise, function_or_text),
        "pool_noise": pool_noise,
    }


def parameter_options(
    fix: Annotated[
        Texts, repeated("--fix", "NAME[=VALUE]", "Hold a parameter at its value, or at a formula.")
    ] = None,
    prior: Annotated[
        Texts, repeated("--prior", "NAME=PRIOR", "A prior, such as 'r=lognormal(0, 1)'.")
    ] = None,
    separate: Annotated[
        Texts, repeated("--separate", "NAME", "A parameter that differs between series.")
    ] = None,
    effect: Annotated[
        Texts, repeated("--effect", "NAME=FORMULA", "Treatments and groups, such as 'r=food + (1 | jar)'.")
    ] = None,
    hierarchical: Annotated[
        Texts, repeated("--hierarchical", "NAME", "A parameter whose series share a distribution.")
    ] = None,
    shared: Annotated[
        Texts, repeated("--shared", "SPECIES_0", "An initial value that all series share.")
    ] = None,
    absent: Annotated[
        Texts, repeated("--absent", "SERIES=SPECIES,...", "Species that a series lacks.")
    ] = None,
    event: Events = None,
    process_noise: Annotated[
        bool, typer.Option("--process-noise", help="Estimate environmental noise.")
    ] = False,
    noisy: Annotated[
        Texts, repeated("--process-noise-on", "SPECIES", "Estimate it for this species only.")
    ] = None,
    correlation: Annotated[
        bool, typer.Option("--correlation", help="Estimate its correlation between species.")
    ] = False,
    along: Annotated[
        str | None, typer.Option("--correlation-along", metavar="AXIS", help="Estimate one along this axis.")
    ] = None,
    equal: Annotated[
        Texts, repeated("--equal", "NAME[=AXIS]", "Noise that an array's elements share: sigma_vole.")
    ] = None,
    shrink: Annotated[
        Texts, repeated("--shrink", "NAME", "An array whose elements are shrunk towards 0.")
    ] = None,
    particles: Annotated[
        str | None, typer.Option(metavar="N|auto", help="Use a particle filter, with so many particles.")
    ] = None,
    history: Annotated[
        float | None, typer.Option(help="Length of the first stretch of data to use as history.")
    ] = None,
    start: Annotated[
        Texts, repeated("--start", "[SERIES=]TIME", "When the run starts, if before the first count.")
    ] = None,
    initial_sd: Annotated[
        Texts, repeated("--initial-sd", "[SPECIES=]VALUE", "The sd of the first state's logarithm.")
    ] = None,
    extra_likelihood: Annotated[
        str | None, typer.Option(metavar="FORMULA|FILE.py:FUNCTION", help="The log-likelihood of other data.")
    ] = None,
    extra_param: Annotated[
        Texts, repeated("--extra-param", "NAME=GUESS[,LOW,HIGH]", "A parameter of those data alone.")
    ] = None,
) -> Callable[["Counts"], dict[str, object]]:
    from jaxeco.models.scripts import function_or_text

    valued = [text for text in fix or () if "=" in text]
    lacking = {
        name: [part.strip() for part in text.split(",")] for name, text in pairs("--absent", absent).items()
    }
    options = {
        "fixed": dict.fromkeys(text for text in fix or () if text not in valued)
        | {name: number_or_text(text) for name, text in pairs("--fix", valued).items()},
        "priors": pairs("--prior", prior),
        "separate": separate,
        "effects": pairs("--effect", effect) or None,
        "hierarchical": hierarchical or (),
        "shared": shared,
        "absent": lacking or None,
        "process_noise": noisy or process_noise,
        "correlation": along or correlation,
        "equal": dict.fromkeys(text for text in equal or () if "=" not in text)
        | pairs("--equal", [text for text in equal or () if "=" in text])
        or None,
        "shrink": shrink,
        "particles": particles
        and (particles == "auto" or (int(particles) if particles.isdecimal() else particles)),
        "history": history,
        "start": numbers_by_species("--start", start),
        "initial_sd": for_all_or_by_name("--initial-sd", initial_sd, number_or_text),
        "extra_likelihood": extra_likelihood and function_or_text(extra_likelihood),
        "extra_params": {
            name: [number("--extra-param", part) for part in text.split(",")]
            for name, text in pairs("--extra-param", extra_param).items()
        }
        or None,
    }
    events = [parse_event(text) for text in event or ()]

    def for_data(counts: "Counts") -> dict[str, object]:
        for series in (series for series, _ in events if series is not None and series not in counts.series):
            raise DataError(f"In --event: {unknown('series', series, counts.series)}")
        by_series = {
            name: [one for series, one in events if series in (None, name)] for name in counts.series
        }
        return options | ({"events": by_series} if events else {})

    return for_data


def figure_options(
    figures: Annotated[
        str | None, typer.Option(metavar="svg|pdf|png", help="Save each figure of the report as a file too.")
    ] = None,
    log: Annotated[bool | None, typer.Option(help="Draw abundances on a log axis.")] = None,
    against: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Draw the fit against this, and not the time.")
    ] = None,
) -> dict[str, Any]:
    if figures is not None:
        from jaxeco.report.page.figures import checked_format

        checked_format(figures)
    return {"figures": figures, "log": log, "against": against}
