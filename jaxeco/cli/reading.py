"""The `data` command, and the reader's options for every command that takes DATA."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxeco.cli.options import AsJson, Force, Out
from jaxeco.cli.output import claim, progress, show
from jaxeco.core.errors import DataError

if TYPE_CHECKING:
    from jaxeco.counts.table import Counts


def _option(flag: str, metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=text)


DataName = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...",
        help="A CSV, TSV, text, xlsx, rds or rda file, several as replicates, or a bundled name (lynx_hare).",
    ),
]
Time = Annotated[
    list[str] | None,
    _option("--time", "COLUMN", "The column of times; repeat it for parts of a date, or each species' own."),
]
Species = Annotated[
    list[str] | None,
    _option("--species", "COLUMN", "A column to keep (repeat it); in a long table, the column of species."),
]
Series = Annotated[
    list[str] | None,
    _option("--series", "COLUMN", "A column that tells series apart (repeat it), or 'none'."),
]
Count = Annotated[
    str | None, _option("--count", "COLUMN", "The column of counts, or 'rows' to count the rows.")
]
TimeUnit = Annotated[
    str | None, _option("--time-unit", "UNIT", "What dates become: hour, day (default), week, month, year.")
]
Origin = Annotated[
    str | None, _option("--origin", "DATE", "The date or year that is time 0; by default the earliest date.")
]
DateOrder = Annotated[
    str | None, _option("--date-order", "ORDER", "dmy, mdy, ymd, dm, ...; none for numbers.")
]
Year = Annotated[int | None, _option("--year", "YEAR", "The year of the first date, where dates have none.")]
RowOrder = Annotated[
    str | None,
    _option("--row-order", "ORDER", "'time' if a step back begins the next year or day, or 'any'."),
]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: a point or a comma.")]
Missing = Annotated[list[str] | None, _option("--missing", "TEXT", "A further spelling of missing.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "The file's code page, such as cp1252.")]
Separator = Annotated[str | None, _option("--separator", "MARK", "One character, 'tab' or 'space'.")]
Header = Annotated[int | None, _option("--header", "ROW", "The row that names the columns; 0 for none.")]
Names = Annotated[str | None, _option("--names", "A,B,...", "A name for each column, in order.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "A sheet, or an R file's table, by name or number.")]
Block = Annotated[
    str | None, _option("--block", "NAME", "Of tables one under another: a title, a number, or series.")
]

_PLOT, _TABLE = "counts.png", "counts_tidy.csv"


def load_data(sources: list[str], **options: Any) -> "Counts":
    """The counts that DATA and the reader's options describe. Options that are None or empty are unset."""
    from jaxeco.counts.datasets import as_counts

    given = {name: value for name, value in options.items() if value not in (None, [], ())}
    return as_counts(sources if len(sources) > 1 else sources[0], **given)


def data(
    source: DataName,
    time: Time = None,
    species: Species = None,
    series: Series = None,
    count: Count = None,
    time_unit: TimeUnit = None,
    origin: Origin = None,
    date_order: DateOrder = None,
    year: Year = None,
    row_order: RowOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
    encoding: Encoding = None,
    separator: Separator = None,
    header: Header = None,
    names: Names = None,
    sheet: Sheet = None,
    block: Block = None,
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Show how a file of counts is understood; with --out, plot it and save it as a tidy table."""
    if out is not None and (out / _TABLE).resolve() in [Path(own).resolve() for own in source]:
        raise DataError(f"The tidy table would overwrite {out / _TABLE} itself. Choose another --out.")
    claim(out, force, _PLOT, _TABLE)
    counts = load_data(
        source,
        time=time,
        species=species,
        series=series,
        count=count,
        time_unit=time_unit,
        origin=origin,
        date_order=date_order,
        year=year,
        row_order=row_order,
        decimal=decimal,
        missing=missing,
        encoding=encoding,
        separator=separator,
        header=header,
        names=names,
        sheet=sheet,
        block=block,
    )
    show(counts, as_json)
    if out is not None:
        _save(counts, out)


def _save(counts: "Counts", out: Path) -> None:
    from jaxeco.core.files import write_csv

    unit = counts.units.get(counts.time_name)
    header = ["series", f"time ({unit})" if unit else "time", "species", "count"]
    write_csv(out / _TABLE, header, counts.to_frame().itertuples(index=False))
    counts.plot(out / _PLOT)
    progress(f"Wrote {out / _PLOT} and {out / _TABLE}")
