"""Whether the Gaussian filter is a good approximation at a fit's estimates, by the particles' value."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates
from jaxeco.study.likelihood import Terms, terms_at
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.estimate import estimate, is_collapsed
from jaxeco.study.particles.passes import lowered_pass
from jaxeco.study.particles.swarm import go_side_by_side
from jaxeco.study.study import Study
from jaxeco.study.unknowns import sigma_name

_TOLERATED = 1.0  # in log-likelihood, beyond the Monte Carlo error; it moves AIC by 2
_UNLIKELY = 5.0  # An unbiased estimate is e^5 times too high in under 1% of trials (Markov's inequality).
_ROUGH = 2.0  # the standard deviation of a pass, beyond which its low values say little
_MOST_MOVES = 400  # between two censuses
_WIDENINGS = (0.0, 0.5, 1.5)  # the least sigma, as a share of a count's one-step spread


class GaussianCheck(NamedTuple):
    """`excess` is the particles' log-likelihood less the Gaussian filter's; NaN if they could not tell."""

    excess: float
    error: float
    is_widened: bool  # whether both were given more observation noise, so that particles could follow

    @property
    def is_poor(self) -> bool:
        return abs(self.excess) > _TOLERATED + 3 * self.error

    def __str__(self) -> str:
        if np.isnan(self.excess):
            return "The Gaussian filter could not be checked, since particles cannot follow these counts"
        how = ", with more observation noise in both" * self.is_widened
        return f"Particles give {self.excess:+.2f} ± {self.error:.2g} against the Gaussian filter{how}"

    @property
    def warnings(self) -> list[str]:
        way = ("higher" if self.excess > 0 else "lower") + ", with more noise in both" * self.is_widened
        return [
            "The Gaussian filter is a poor approximation here: particles give a log-likelihood "
            f"{abs(self.excess):.1f} {way}. "
            "The estimates and AICc may be off. Fit with particles=True (--particles auto)."
        ] * self.is_poor


def is_gaussian(study: Study) -> bool:
    return study.structure.filtered and not study.structure.particles


def _with_particles(packed: PackedStudy) -> PackedStudy:
    """Fewer for large data or dear moves, so that the check costs little beside the fit."""
    count = 2000 if packed.rows.times.size <= 1000 and go_side_by_side(packed.structure) else 500
    return packed.with_particles(count).solving(budget=_MOST_MOVES)


def lowered_check(study: Study) -> Iterator[Lowered]:
    if is_gaussian(study):
        yield lowered_pass(_with_particles(study.packed))


def _widened(study: Study, values: Estimates, terms: Terms, share: float) -> PackedStudy:
    """The study with every number held, and with no sigma under a share of its counts' one-step spread.

    Poisson counts have no sigma, so they become negative binomial, with a known one.
    """
    rows, structure = study.packed.rows, study.structure
    base = np.stack([study.unknowns.local(values, row) for row in range(len(study.series))])
    errors = np.array(rows.errors)
    for i, channel in enumerate(study.channels):
        unit = terms.expected[..., i] if channel.noise == "normal" else 1
        spreads = (np.exp(terms.density.log_spread[..., i]) * unit)[~np.isnan(rows.counts[..., i])]
        least = share * np.median(spreads) if spreads.size else 0
        errors[..., i] = least if channel.noise == "poisson" else np.maximum(errors[..., i], least)
        if channel.has_sigma:
            slot = structure.slot_names.index(sigma_name(channel, structure.pooled))
            base[:, slot] = np.maximum(base[:, slot], least)
    source = np.broadcast_to(np.arange(base.shape[1]), base.shape)
    channels = tuple(
        replace(channel, noise="negative_binomial", se="widened")
        if share and channel.noise == "poisson"
        else channel
        for channel in study.channels
    )
    return study.packed.replace(
        structure=replace(structure, channels=channels),
        rows=rows._replace(base=base, source=source, errors=errors),
    )


def check_gaussian(study: Study, values: Estimates, seed: int) -> GaussianCheck:
    """Particles cannot follow counts that are nearly exact, so those are compared with more noise."""
    rng, terms = np.random.default_rng(seed), terms_at(study.packed, values)
    for share in _WIDENINGS if np.isfinite(terms.density.log).all() else ():
        packed = _widened(study, values, terms, share)
        found = estimate(_with_particles(packed), values, rng)
        if np.mean(found.passes.failed, axis=0).max() > 0.01:
            break
        excess = float(found.total - terms_at(packed, values).density.log.sum())
        if found.spread < _ROUGH and not is_collapsed(found.passes):
            return GaussianCheck(excess, found.total.error, share > 0)
        if excess > _UNLIKELY + _TOLERATED:
            return GaussianCheck(excess, min(found.total.error, _UNLIKELY / 3), share > 0)
    return GaussianCheck(np.nan, np.nan, False)
