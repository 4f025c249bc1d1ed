"""Reading a table of counts."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxeco.counts import datasets
from jaxeco.counts.table import SINGLE_SERIES, Counts


def read_counts(
    source: Any, *, time: Any = None, species: Any = None, series: Any = None, count: Any = None
) -> Counts:
    """Read a plain CSV file or a DataFrame with a column for each species."""
    import pandas as pd

    if isinstance(source, Counts):
        return source
    frame = (
        source
        if isinstance(source, pd.DataFrame)
        else pd.read_csv(source, comment="#", skipinitialspace=True)
    )
    numeric = list(frame.select_dtypes("number"))
    time = time or numeric[0]
    series = series or (None if frame.columns[0] in numeric else frame.columns[0])
    labels = frame[series].to_numpy(str) if series else np.full(len(frame), SINGLE_SERIES)
    order = np.lexsort((frame[time], pd.factorize(labels)[0]))
    wanted = (
        [species] if isinstance(species, str) else species or [n for n in numeric if n not in (time, series)]
    )
    columns = {str(name): frame[name].to_numpy(float)[order] for name in wanted}
    return Counts(frame[time].to_numpy(float)[order], columns, labels[order], str(time))


def as_counts(data: Any) -> Counts:
    """Counts from a Counts, a DataFrame, a path or a bundled name. An existing file wins over a name."""
    if isinstance(data, str) and not Path(data).is_file() and data in datasets.names():
        return datasets.load(data)
    return read_counts(data)
