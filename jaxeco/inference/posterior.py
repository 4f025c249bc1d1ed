"""The result of `sample`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.batch.workers import map_members
from jaxeco.checks.identifiability import assess
from jaxeco.checks.mixing import FEWEST_EFFECTIVE, HIGHEST_R_HAT, diagnostics
from jaxeco.core.arrays import Curvature, Draws, Estimates, Numbers
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.result import Result, Table, table
from jaxeco.estimation.optima import Peak, search_warnings
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.saving import Record, variable_names
from jaxeco.study.likelihood import all_terms
from jaxeco.study.packed import PackedStudy
from jaxeco.study.solving import opinion_warnings
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_COLUMNS = ("mean", "sd", "5%", "50%", "95%", "r_hat", "ess_bulk", "ess_tail")


class Chains(NamedTuple):
    """What the sampler produced. `values` is (chain, draw, parameter), and each of `stats` (chain, draw)."""

    names: Sequence[str]
    values: Float[np.ndarray, "chains draws parameters"]
    stats: dict[str, Shaped[np.ndarray, "chains draws"]]
    priors: dict[str, str]
    plan: dict[str, float]
    starts: int
    reached: int
    information: Curvature  # of the data alone, at the mode
    peaks: Sequence[Peak] = ()
    timed_out: bool = False
    # For each name: its transform, and the centre and precision of its default prior (0 if it has another).
    defaults: Sequence[Sequence[float]] = ()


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
        import pandas as pd

        return pd.DataFrame.from_dict(self.parameters, orient="index")

    def to_dict(self) -> dict[str, Any]:
        return self.posterior.to_dict()

    def __str__(self) -> str:
        return str(self.posterior)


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
        self._chains, self._pool = (
            chains,
            chains.values[..., : len(study.names)].reshape(-1, len(study.names)),
        )
        super().__init__(study, np.median(self._pool, axis=0), seed)
        self.draws: dict[str, Float[np.ndarray, "chains draws"]] = dict(
            zip(chains.names, np.moveaxis(chains.values, -1, 0), strict=True)
        )
        self.priors, self.timed_out = dict(chains.priors), bool(chains.timed_out)
        self.identifiability = assess(study.names, chains.information, study.packed.transform.is_real)
        self.divergences, self.failed_solves = (
            int(chains.stats[name].sum()) for name in ("diverging", "failed_solve")
        )

    @property
    def estimates(self) -> dict[str, float]:
        """The posterior medians."""
        return {name: float(np.median(values)) for name, values in self.draws.items()}

    def _draw(self, count: int, rng: np.random.Generator) -> Draws:
        return self._pool[np.resize(rng.permutation(len(self._pool)), count)]

    @cached_property
    def _table(self) -> dict[str, dict[str, float]]:
        flat, mixing = self._chains.values.reshape(-1, len(self.draws)).T, diagnostics(self._chains.values)
        columns = np.array(
            [flat.mean(1), flat.std(1, ddof=1), *np.quantile(flat, [0.05, 0.5, 0.95], axis=1), *mixing]
        )
        return {
            name: dict(zip(_COLUMNS, row, strict=True))
            for name, row in zip(self.draws, columns.T.tolist(), strict=True)
        }

    def summary(self) -> Summary:
        """Means, intervals, R-hat and effective sample sizes, with the priors and any warnings."""
        return Summary(self._table, self.divergences, self.failed_solves, self)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is under 1.01."""
        return all(row["r_hat"] < HIGHEST_R_HAT for row in self._table.values())

    def _sampler_warnings(self) -> list[str]:
        chains, total, messages = self._chains, len(self._pool), []
        if unmixed := [
            f"{name} {row['r_hat']:.3f}"
            for name, row in self._table.items()
            if not row["r_hat"] < HIGHEST_R_HAT
        ]:
            messages.append(
                f"The chains do not agree (R-hat: {listing(unmixed, 5)}), so they have not converged. "
                "Run on with until_converged=True (--until-converged), or narrow the priors."
            )
        if few := [
            name
            for name, row in self._table.items()
            if not min(row["ess_bulk"], row["ess_tail"]) >= FEWEST_EFFECTIVE
        ]:
            messages.append(
                f"There are under 400 effective draws of {listing(few, 5)}, too few for reliable "
                "intervals. Raise draws."
            )
        if self.divergences:
            cure = (
                "Raise target_accept to 0.99, or narrow" if chains.plan["target_accept"] < 0.99 else "Narrow"
            )
            messages.append(
                f"{self.divergences} of {total} transitions diverged, so part of the posterior may be "
                f"missed. {cure} the priors."
            )
        if self.failed_solves:
            limits = "max_steps and history_size," if self._study.model.delays else "max_steps"
            messages.append(
                f"In {self.failed_solves} of {total} transitions the model could not be solved, "
                "and those values were treated as impossible. "
                f"If they are plausible, raise {limits} or use the stiff solver; if not, narrow the priors."
            )
        if (deep := int((chains.stats["tree_depth"] >= chains.plan["max_tree_depth"]).sum())) > total / 20:
            messages.append(
                f"{deep} of {total} transitions reached the greatest tree depth, which suggests parameters "
                "that trade off. Fix one, or narrow its prior."
            )
        if self.timed_out:
            messages.append(
                "The time limit cut the search or the chains short, so these are only the draws so far. "
                "Raise time_limit."
            )
        messages += search_warnings(chains.starts, chains.reached, chains.peaks)
        return messages + opinion_warnings(self._second_opinion) + self._filter_warnings()

    @property
    def warnings(self) -> list[str]:
        return [
            *self._doubts_at_loading,
            *self._sampler_warnings(),
            *self._prior_led(),
            *self._misfit_warnings(),
        ]

    def _prior_led(self) -> list[str]:
        """Default priors are meant to be weak; say where one has done the data's job."""
        transform = self._study.packed.transform
        spread = transform.free(self._pool).std(0)
        is_default = np.array([self.priors[name].endswith("(default)") for name in self._study.names])
        wide = (
            (spread > np.where(transform.is_real, 2.5, 1.0)) & is_default & ~self._study.penalty.is_penalised
        )
        names = listing(np.array(self._study.names)[wide])
        return (
            [
                f"The data say little about {names}, so the default prior shapes the answer. Give a prior "
                "of your own."
            ]
            if wide.any()
            else []
        )

    @cached_property
    def _pointwise(self) -> Float[np.ndarray, "chains draws counts"]:
        """Each count's log density, (chain, draw, count)."""
        packed = self._study.packed.replace(priors=()).roomy()
        densities = map_members(_log_densities, packed, self._pool)[:, ~np.isnan(packed.rows.counts)]
        return np.asarray(densities).reshape(*self._chains.values.shape[:2], -1)

    def to_datatree(self) -> "xr.DataTree":
        """The draws, sampler statistics, counts and pointwise log-likelihood, as ArviZ takes them."""
        import xarray as xr

        return xr.DataTree.from_dict(self._groups())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        import xarray as xr

        groups, axes = super()._groups(), ("chain", "draw")
        coords = dict(zip(axes, map(np.arange, self._chains.values.shape), strict=False))
        named = zip(variable_names(self.draws), self.draws.values(), strict=True)
        if not self.particles:  # Each draw would cost a pass, and no count can be left out under a filter.
            pointwise = xr.Dataset({"count": ((*axes, "observation"), self._pointwise)}, coords)
            groups["log_likelihood"] = pointwise.assign_coords(groups["observed_data"].coords)
        return groups | {
            "posterior": xr.Dataset({name: (axes, values) for name, values in named}, coords),
            "sample_stats": xr.Dataset(
                {name: (axes, values) for name, values in self._chains.stats.items()}, coords
            ),
        }

    def _record(self) -> Record:
        description, arrays = super()._record()
        chains = self._chains._asdict()
        own = {"draws": chains.pop("values"), "information": chains.pop("information")}
        return Record(description | {"chains": chains | {"stats": list(chains["stats"])}}, arrays | own)

    def summary_rows(self) -> Table:
        rows = [
            [
                name,
                *(row[key] for key in ("mean", "sd", "5%", "95%")),
                f"{row['r_hat']:.3f}",
                np.round(row["ess_bulk"]),
                self.priors[name],
            ]
            for name, row in self._tabled(self._table).items()
        ]
        return ["parameter", "mean", "sd", "5%", "95%", "R-hat", "ESS", "prior"], rows

    def overview(self) -> list[str]:
        chains, draws = self._chains.values.shape[:2]
        state = (
            "converged" if self.converged else "NOT CONVERGED"
        ) + "; STOPPED AT THE TIME LIMIT" * self.timed_out
        return [
            self._heading("Bayesian fit"),
            f"{chains} chains of {draws} draws; {state}; {self.divergences} divergences; "
            f"{self.failed_solves} failed solves",
            *self._filter_lines(),
            *self._term_lines(),
        ]

    def to_dict(self) -> dict[str, Any]:
        fields = (
            "estimates",
            "converged",
            "timed_out",
            "particles",
            "divergences",
            "failed_solves",
            "priors",
            "fixed",
            "notes",
            "warnings",
            "seed",
        )
        noise = {channel.name: channel.noise for channel in self._study.channels}
        return {
            "model": self._study.model.name,
            "summary": self._table,
            **{name: getattr(self, name) for name in fields},
            "noise": noise,
            "residuals": self.residuals(),
        }

    def __str__(self) -> str:
        return "\n".join(
            [*self.overview(), "", table(*self.summary_rows(), digits=5), "", *self._closing()]
        ).rstrip()
