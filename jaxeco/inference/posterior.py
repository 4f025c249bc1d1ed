"""The result of `sample`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.batch.workers import map_members
from jaxeco.checks.identifiability import assess
from jaxeco.checks.mixing import FEWEST_EFFECTIVE, HIGHEST_R_HAT, diagnostics
from jaxeco.checks.prediction import tails
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Estimates, Numbers
from jaxeco.core.axes.axis import Shape, dimensions, element_names
from jaxeco.core.errors import ModelError, counted, listing, unknown
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Cells, Part
from jaxeco.core.results.result import Result
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.sampler.record import Chains
from jaxeco.estimation.search.optima import diagnose_search
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.derived.of_draws import OfDraws, Quantity, Value, at_each
from jaxeco.inference.derived.result import Derived
from jaxeco.inference.saved.saving import variable_names
from jaxeco.inference.saved.schema import Record, chains_record
from jaxeco.study.draws import Draws, resample
from jaxeco.study.effects.own_values import OwnValues
from jaxeco.study.features import Feature
from jaxeco.study.likelihood import all_terms
from jaxeco.study.packed import PackedStudy
from jaxeco.study.side_terms import OfParameters
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_WIDE, _WIDE_SIGNED = 1.0, 2.5  # a posterior sd in free coordinates that is half that of a default prior
_SMALLEST_STEPS, _STRAY = 0.99, 1e-3  # a target acceptance rate; and a fiftieth of a 90% interval's tail
_OFTEN = 0.05  # of the transitions; a few long trees are usual in the tails
_COLUMNS = ("mean", "sd", "5%", "50%", "95%", "r_hat", "ess_bulk", "ess_tail")


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """A table: `summary["alpha"]["mean"]`, and likewise sd, 5%, 50%, 95%, r_hat, ess_bulk and ess_tail."""

    parameters: dict[str, dict[str, float]]
    divergences: int
    failed_solves: int
    posterior: "Posterior"

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self.parameters:
            raise ModelError(unknown("parameter", name, self.parameters))
        return self.parameters[name]

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each parameter."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.parameters, orient="index")

    def _fields(self) -> dict[str, Any]:
        return self.posterior.to_dict()

    def _parts(self) -> list[Part]:
        return self.posterior.parts()


def _log_densities(packed: PackedStudy, values: Estimates) -> Float[Numbers, "series censuses channels"]:
    return all_terms(packed, values).density.log


class Posterior(InferenceResult):
    """Draws from the posterior: `draws["alpha"]` is (chain, draw).

    Attributes:
        identifiability: what the data would determine without any prior.
        divergences: transitions whose integration broke down; `failed_solves` counts apart those that
            were cut short because the model could not be solved.
    """

    _kind = "posterior"

    def __init__(self, study: Study, chains: Chains, seed: int) -> None:
        self._chains = chains
        self._pool = chains.values[..., : len(study.names)].reshape(-1, len(study.names))
        super().__init__(study, np.median(self._pool, axis=0), seed)
        hidden = set(np.array(study.names)[study.unknowns.is_random].tolist())
        by_name = zip(chains.names, np.moveaxis(chains.values, -1, 0), strict=True)
        self.draws: dict[str, Float[np.ndarray, "chains draws"]] = {
            name: own for name, own in by_name if name not in hidden
        }
        self.priors, self.timed_out = (
            {name: chains.priors[name] for name in self.draws},
            bool(chains.timed_out),
        )
        for own in study.own_values:
            self.draws |= zip(own.names, np.moveaxis(own.at(chains.values), -1, 0), strict=True)
            self.priors |= dict.fromkeys(
                own.names, f"common distribution ({own.coefficient.label}, {own.spread})"
            )
        self.identifiability = assess(study, chains.information)
        self.divergences, self.failed_solves = (
            int(chains.stats[name].sum()) for name in ("diverging", "failed_solve")
        )

    @property
    def estimates(self) -> dict[str, float]:
        """The posterior medians."""
        return {name: float(np.median(values)) for name, values in self.draws.items()}

    @cached_property
    def uncertainty(self) -> Draws:
        """The draws themselves."""
        study, defaults = self._study, self._chains.defaults
        precision = np.array(defaults)[: len(study.names), -1] if defaults else study.packed.precision
        fewest = np.nanmin([len(self._pool), *(row["ess_tail"] for row in self._table.values())])
        source = partial(resample, self._pool)
        return Draws(
            study, self._values, source, precision, self._missed_modes(), float(fewest / len(self._pool))
        )

    @checked
    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The central interval of each parameter's draws.

        Args:
            level: the share of the draws within it.
        """
        ends = (np.quantile(values, tails(level)).tolist() for values in self.draws.values())
        return {name: (low, high) for name, (low, high) in zip(self.draws, ends, strict=True)}

    @property
    def diverged(self) -> Bool[np.ndarray, "chains draws"]:
        """Which draws followed a divergent transition."""
        return self._chains.stats["diverging"].astype(bool)

    @cached_property
    def _table(self) -> dict[str, dict[str, float]]:
        values = np.stack(list(self.draws.values()), axis=-1)
        flat, mixing = values.reshape(-1, len(self.draws)).T, diagnostics(values)
        columns = np.array(
            [flat.mean(1), flat.std(1, ddof=1), *np.quantile(flat, [0.05, 0.5, 0.95], axis=1), *mixing]
        )
        return {
            name: dict(zip(_COLUMNS, row, strict=True))
            for name, row in zip(self.draws, columns.T.tolist(), strict=True)
        }

    @property
    def _scored(self) -> PackedStudy:
        return self._study.packed.given_groups()

    def _own_rows(self, own: OwnValues, level: float) -> Float[np.ndarray, "levels 4"]:
        draws = own.at(self._pool)
        return np.column_stack(
            [np.median(draws, 0), draws.std(0, ddof=1), *np.quantile(draws, tails(level), axis=0)]
        )

    def _of_parameters(self, name: str, function: OfParameters) -> Quantity:
        return OfDraws(name, np.asarray(at_each(function, self._pool)))

    def _derived_row(self, derived: Derived, name: str) -> list[Value | str | None]:
        mean = np.nanmean(derived.draws[name], axis=0)
        return [mean, derived.std_errors[name], *derived.intervals(0.9)[name], "", None, "derived"]

    def summary(self) -> Summary:
        """Means, intervals, R-hat and effective sample sizes, with the priors and any warnings."""
        return Summary(self._table, self.divergences, self.failed_solves, self)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is under 1.01."""
        return all(row["r_hat"] < HIGHEST_R_HAT for row in self._table.values())

    @property
    def _has_stray_divergences(self) -> bool:
        """A few that the smallest steps leave, in chains that agree, mark too little mass to matter."""
        is_mended = self._chains.plan["target_accept"] >= _SMALLEST_STEPS and self.converged
        return is_mended and 0 < self.divergences <= _STRAY * len(self._pool)

    @property
    def notes(self) -> list[str]:
        """What was chosen or left out on the way, and what is notable but no defect."""
        stray = (
            f"{counted(self.divergences, 'transition')} diverged, too few to matter but for the far tails."
        )
        return [*super().notes, stray] if self._has_stray_divergences else super().notes

    def _diagnose(self) -> Iterator[Diagnostic]:
        yield from self._diagnostics_at_loading
        yield from self._diagnose_sampler()
        yield from self._prior_led()
        yield from self._diagnose_misfit()

    def _diagnose_sampler(self) -> Iterator[Diagnostic]:
        chains, total = self._chains, len(self._pool)
        if unmixed := [
            f"{name} {row['r_hat']:.3f}"
            for name, row in self._table.items()
            if not row["r_hat"] < HIGHEST_R_HAT
        ]:
            yield Diagnostic(
                Code.NOT_CONVERGED,
                f"The chains do not agree (R-hat: {listing(unmixed, 5)}), so they have not converged. "
                "Run on with until_converged=True (--until-converged), or narrow the priors.",
            )
        if few := [
            name
            for name, row in self._table.items()
            if not min(row["ess_bulk"], row["ess_tail"]) >= FEWEST_EFFECTIVE
        ]:
            yield Diagnostic(
                Code.FEW_EFFECTIVE_DRAWS,
                f"There are under 400 effective draws of {listing(few, 5)}, too few for reliable "
                "intervals. Raise draws.",
            )
        if self.divergences and not self._has_stray_divergences:
            cure = (
                "Raise target_accept to 0.99, or narrow"
                if chains.plan["target_accept"] < _SMALLEST_STEPS
                else "Narrow"
            )
            yield Diagnostic(
                Code.DIVERGENCES,
                f"{self.divergences} of {total} transitions diverged, so part of the posterior may be "
                f"missed. {cure} the priors.",
            )
        if self.failed_solves:
            limits = "max_steps and history_size," if self._study.model.delays else "max_steps"
            yield Diagnostic(
                Code.FAILED_RUNS,
                f"In {self.failed_solves} of {total} transitions the model could not be solved, "
                "and those values were treated as impossible. "
                f"If they are plausible, raise {limits} or use the stiff solver; if not, narrow the priors.",
            )
        if (
            deep := int((chains.stats["tree_depth"] >= chains.plan["max_tree_depth"]).sum())
        ) > _OFTEN * total:
            yield Diagnostic(
                Code.TREE_DEPTH,
                f"{deep} of {total} transitions reached the greatest tree depth, which suggests parameters "
                "that trade off. Fix one, or narrow its prior.",
            )
        if self.timed_out:
            yield Diagnostic(
                Code.TIMED_OUT,
                "The time limit cut the search or the chains short, so these are only the draws so far. "
                "Raise time_limit.",
            )
        yield from self._diagnose_design()
        yield from self._missed_modes()
        yield from diagnose_search(chains.starts, chains.reached, chains.peaks)
        yield from self._assessment.diagnose()

    def _missed_modes(self) -> list[Diagnostic]:
        if not (missed := self._chains.missed):
            return []
        where = listing((f"({place})" for _, place in missed), 3)
        message = (
            f"The chains never visited {counted(len(missed), 'other mode')}, at {where}, with about "
            f"{sum(share for share, _ in missed):.0%} of the posterior's mass. The intervals and forecasts "
            "leave that out. Rule it out with bounds or priors, or use those to sample each mode in turn."
        )
        return [Diagnostic(Code.MISSED_MODE, message)]

    def _prior_led(self) -> list[Diagnostic]:
        """Default priors are meant to be weak; say where one has done the data's job."""
        study, transform = self._study, self._study.packed.transform
        goes_in_reverse = transform.free(self._pool).std(0) > study.leeways * np.where(
            transform.is_real, _WIDE_SIGNED, _WIDE
        )
        is_default = np.array([self._chains.priors[name].endswith("(default)") for name in study.names])
        if not (
            names := np.array(study.names)[goes_in_reverse & is_default & ~study.penalty.is_penalised]
        ).size:
            return []
        message = (
            f"The data say little about {listing(names)}, so the default prior shapes the answer. "
            "Give a prior of your own."
        )
        return [Diagnostic(Code.PRIOR_LED, message)]

    @cached_property
    def _pointwise(self) -> Float[np.ndarray, "chains draws counts"]:
        """Each count's log density, (chain, draw, count)."""
        packed = self._study.packed.replace(priors=()).padded()
        densities = map_members(_log_densities, packed, self._pool)[:, ~np.isnan(packed.rows.counts)]
        return np.asarray(densities).reshape(*self._chains.values.shape[:2], -1)

    def to_datatree(self) -> "xr.DataTree":
        """The draws, sampler statistics and counts, as ArviZ takes them.

        It has their pointwise log-likelihood too, unless the model is random: its counts are not independent.
        """
        import xarray as xr

        return xr.DataTree.from_dict(self._groups())

    def _as_arrays(self, axes: tuple[str, str]) -> dict[str, "xr.DataArray"]:
        """The draws, with each labelled array that all the series share as one variable."""
        import xarray as xr

        draws, arrays, fixed = dict(self.draws), {}, self.fixed
        for block in self._study.unknowns.layout.blocks:
            names = element_names(block.name, block.shape) if isinstance(block.shape, Shape) else []
            if any(name in draws for name in names) and all(name in draws or name in fixed for name in names):
                each = np.broadcast_arrays(
                    *(draws.pop(name) if name in draws else fixed[name] for name in names)
                )
                values = np.stack(each, axis=-1).reshape(each[0].shape + block.shape)
                arrays[block.name] = xr.DataArray(values, **dimensions(axes, block.shape))
        return arrays | {name: xr.DataArray(values, dims=axes) for name, values in draws.items()}

    def _groups(self) -> dict[str, "xr.Dataset"]:
        import xarray as xr

        groups, axes = super()._groups(), ("chain", "draw")
        coords = dict(zip(axes, map(np.arange, self._chains.values.shape), strict=False))
        named = zip(variable_names(draws := self._as_arrays(axes)), draws.values(), strict=True)
        if Feature.LEAVE_ONE_OUT in self._study.engine.supports:
            pointwise = xr.Dataset({"count": ((*axes, "observation"), self._pointwise)}, coords)
            groups["log_likelihood"] = pointwise.assign_coords(groups["observed_data"].coords)
        return groups | {
            "posterior": xr.Dataset(dict(named), coords),
            "sample_stats": xr.Dataset(
                {name: (axes, values) for name, values in self._chains.stats.items()}, coords
            ),
        }

    def _record(self) -> Record:
        return super()._record().joined(chains_record(self._chains))

    def summary_rows(self) -> Cells:
        rows = [
            [
                name,
                *(row[key] for key in ("mean", "sd", "5%", "95%")),
                f"{row['r_hat']:.3f}",
                np.round(row["ess_bulk"]),
                self.priors[name],
            ]
            for name, row in self._study.tabled(self._table).items()
        ]
        return ["parameter", "mean", "sd", "5%", "95%", "R-hat", "ESS", "prior"], [*rows, *self._derived_rows]

    def overview(self) -> list[str]:
        """The lines that head the printed result."""
        chains, draws = self._chains.values.shape[:2]
        mishaps = f"{self.divergences} divergences; {self.failed_solves} failed solves"
        return [
            self._heading("Bayesian fit"),
            self._status(f"{chains} chains of {draws} draws", mishaps),
            *self._method_lines(),
        ]

    def estimation_statement(self) -> str:
        """Sentences for a paper's methods."""
        (chains, draws), warmup = self._chains.values.shape[:2], self._chains.plan["warmup"]
        return (
            f"The posterior of {len(self.draws)} parameters, under the priors in the table of estimates, was "
            f"sampled by {estimator_for(self._study).sampling_method}. Each of {chains} chains kept "
            f"{draws:,} draws after {warmup:,} of warm-up. Convergence was judged by the rank-normalised "
            "R-hat (Vehtari et al. 2021)."
        )

    def _fields(self) -> dict[str, Any]:
        own = {"summary": self._table, "divergences": self.divergences, "failed_solves": self.failed_solves}
        return super()._fields() | own
