"""The results of simulating: one run, a batch of runs, or a batch's summaries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import IntegerLike, Numbers
from jaxeco.core.axes.axis import dimensions
from jaxeco.core.axes.species import Species, as_species
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.names import as_names, is_traced
from jaxeco.core.results.presentation import Alarm, Part, Table
from jaxeco.core.results.result import Result, if_portable
from jaxeco.solve.outcome import Status
from jaxeco.solve.recorded.reading import Known, Source

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ROWS_SHOWN = 30  # when a run is printed, so that it fits on a screen
_ELEMENTS_SHOWN = 8  # of an array, likewise


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Result):
    """A run: `run["hare"]` is a species through time, and an array's axes follow the time.

    A batch has a leading axis on everything but `times`.

    `values` is (time, species), with NaN after a failure. `log_values` holds natural logarithms, which
    stay accurate where `values` underflows to 0. `status` holds `Status` codes.
    """

    times: Float[Numbers, "... times"]
    values: Float[Numbers, "*runs times species"]
    log_values: Float[Numbers, "*runs times species"]
    status: IntegerLike | Int[Numbers, "*runs"]
    species: tuple[str, ...] = field(metadata={"static": True})
    inputs: dict[str, Float[Numbers, "runs ..."]] = field(default_factory=dict)  # what varied over a batch
    _records: Source | Known | None = None

    def __getstate__(self) -> dict[str, object]:
        """The run can be sent to another process, even where its model's function cannot."""
        return vars(self) | {"_records": if_portable(self._records)}

    @property
    def ok(self) -> bool | Bool[Numbers, "*runs"]:
        return self.status == 0

    def __getitem__(self, species: str) -> Float[Numbers, "*runs times"]:
        if species in (own := as_species(self.species)).spans:
            return own.read(self.values, species)
        if self._records is None or species not in (records := self._records.layout).spans:
            raise ModelError(unknown("species", species, (*own.arrays, *own, *self.recorded)))
        whole = next(name for name in records.shapes if species in (name, *records.elements(name)))
        values = self._records.values_of(whole, self.times, self.values)
        if species != whole:
            values = values.reshape(*self.values.shape[:-1], -1)[..., records.elements(whole).index(species)]
        return values if is_traced(values) else np.asarray(values)

    @property
    def recorded(self) -> tuple[str, ...]:
        """The names of the quantities that the model records, which are read as species are."""
        return () if self._records is None else self._records.names

    @checked
    def including(self, names: str | Sequence[str]) -> "Trajectory":
        """The run with these recorded quantities among its species, for tables and plots.

        Args:
            names: a name or several.

        Examples:
            >>> step = lambda t, n, p: {"fish": n.fish - je.record("catch", 0.1 * n.fish)}
            >>> je.simulate(je.Map(step, {"fish": 100}), [0, 1]).including("catch").species
            ('fish', 'catch')
        """
        own = as_species(self.species)
        if not (added := [name for name in dict.fromkeys(as_names(names)) if name not in own.spans]):
            return self
        columns = np.concatenate([self[name].reshape(*self.values.shape[:-1], -1) for name in added], axis=-1)
        arrays = self._records.layout.arrays if self._records else {}
        species = Species.of({**own.shapes, **{name: arrays.get(name, ()) for name in added}})
        with np.errstate(all="ignore"):
            logs = np.concatenate([self.log_values, np.log(columns)], axis=-1)
        values = np.concatenate([self.values, columns], axis=-1)
        return Trajectory(self.times, values, logs, self.status, species, self.inputs)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each time (and run) and a column for each species."""
        import pandas as pd

        values = np.asarray(self.values).reshape(-1, len(self.species))
        frame = pd.DataFrame(values, columns=list(self.species))
        runs = len(values) // len(self.times)
        frame.insert(0, "time", np.tile(self.times, runs), allow_duplicates=True)
        if np.ndim(self.status):
            frame.insert(0, "run", np.repeat(np.arange(runs), len(self.times)), allow_duplicates=True)
        return frame

    def to_xarray(self) -> "xr.Dataset":
        """A variable for each species, along the time (and the run) and any axes of its own, with labels."""
        import xarray as xr

        species, leading = as_species(self.species), ("run", "time")[not np.ndim(self.status) :]
        variables = {
            name: xr.DataArray(np.asarray(self[name]), **dimensions(leading, shape))
            for name, shape in species.shapes.items()
        }
        return xr.Dataset(variables, {"time": np.asarray(self.times)})

    def _columns(self) -> dict[str, Float[Numbers, "*runs times"]]:
        """Those of a printed table, in which a long array is summed up."""
        species, columns = as_species(self.species), dict[str, Numbers]()
        for name in species.shapes:
            if len(elements := species.elements(name)) <= _ELEMENTS_SHOWN:
                columns |= {one: self[one] for one in elements}
                continue
            values = np.asarray(self[name]).reshape(*self.values.shape[:-1], -1)
            columns |= {f"{way}({name})": getattr(values, way)(-1) for way in ("sum", "min", "max")}
        return columns

    def _fields(self) -> dict[str, Any]:
        values = {name: self[name] for name in self.species}
        return {"times": self.times, "values": values, "ok": self.ok, "status": self.status}

    def _parts(self) -> Iterator[Part]:
        if is_traced(self):
            yield f"Trajectory of {', '.join(self.species)} (inside a JAX transform)"
            return
        times, columns = np.asarray(self.times), self._columns()
        if np.ndim(self.status):
            final = {name: values[..., -1] for name, values in columns.items()}
            yield from (_tally(self.status), f"At t = {times.ravel()[-1]:g}:", _spread(final, self.ok))
            return
        shown = np.unique(np.linspace(0, len(times) - 1, _ROWS_SHOWN).round().astype(int))
        values = np.column_stack(list(columns.values()))
        yield Table(["time", *columns], ([times[i], *values[i]] for i in shown))
        if len(shown) < len(times):
            yield f"({len(shown)} of {len(times)} times shown)"
        if not self.ok:
            yield Alarm(f"The run failed: {Status(int(self.status)).name}")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Summaries(Result):
    """What `reduce` returned for each run of a batch, on a leading axis. A failed run's numbers are NaN."""

    values: Any
    status: Int[Numbers, " runs"]
    inputs: dict[str, Float[Numbers, "runs ..."]] = field(default_factory=dict)

    @property
    def ok(self) -> bool | Bool[Numbers, "*runs"]:
        return self.status == 0

    def __getitem__(self, key: str | int) -> Shaped[Numbers, "..."]:
        return self.values[key]

    def columns(self) -> dict[str, Shaped[Numbers, "*runs"]]:
        """Every number that `reduce` returned, as a named column."""
        columns = {}
        for path, leaf in jax.tree.leaves_with_path(self.values):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "summary"
            for index in np.ndindex(leaf.shape[1:]):
                suffix = str(list(index)).replace(" ", "") if index else ""
                columns[name + suffix] = leaf[(slice(None), *index)]
        return columns

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each run: its inputs, its summaries and its status."""
        import pandas as pd

        inputs = {name: values for name, values in self.inputs.items() if np.ndim(values) == 1}
        parts = (inputs, self.columns(), {"status": self.status})
        return pd.concat([pd.DataFrame(part) for part in parts], axis=1)

    def _fields(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "values": self.values, "ok": self.ok, "status": self.status}

    def _parts(self) -> Iterator[Part]:
        if is_traced(self):
            yield "Summaries (inside a JAX transform)"
        else:
            yield from (_tally(self.status), _spread(self.columns(), self.ok))


def _tally(status: IntegerLike | Int[Numbers, "*runs"]) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    failures = [f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True) if code]
    return f"{counts.sum()} runs; " + (f"failed: {', '.join(failures)}" if failures else "none failed")


def _spread(columns: dict[str, Shaped[Numbers, "*runs"]], ok: bool | Bool[Numbers, "*runs"]) -> Table:
    rows = []
    for name, column in columns.items():
        good = np.asarray(column, dtype=float)[np.asarray(ok)]
        rows.append([name, *(np.quantile(good, [0, 0.05, 0.5, 0.95, 1]) if good.size else [None] * 5)])
    return Table(["", "lowest", "5%", "median", "95%", "highest"], rows)
