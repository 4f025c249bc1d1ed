"""What the page shows: a model, perhaps with counts, at whatever numbers the sliders have."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.equilibria.feasible import Equilibria, equilibria
from jaxeco.checks.calendar import calendar_warnings
from jaxeco.checks.prediction import with_unit
from jaxeco.core.errors import ModelError, unsaid
from jaxeco.core.model import Model
from jaxeco.core.results.shell import command_line
from jaxeco.counts.table import Counts
from jaxeco.report.explore.sampling import POINTS, drawn_run
from jaxeco.report.explore.sliders import Ranges, Slider, sliders_of
from jaxeco.report.markup import parts_html, typeset
from jaxeco.study.building import build_study
from jaxeco.study.study import StudyOptions

_MOST_SPECIES = 12  # All are run and drawn again at every move of a slider.


class Scene:
    """The page sends a number for each of `sliders`, the last of which is the length of the run."""

    def __init__(
        self,
        model: Model,
        ranges: Ranges,
        until: float | None = None,
        start: float = 0.0,
        settings: Mapping[str, float] | None = None,
    ) -> None:
        """`settings` are those that the model already has from --set."""
        if len(model.species) > _MOST_SPECIES:
            raise ModelError(f"The page has room for {_MOST_SPECIES} species, not {len(model.species)}.")
        self.notes = ["Each random draw is replaced by its mean."] if model.spec.draws else []
        self.counts: dict[str, Float[np.ndarray, " censuses"]] = {}
        self.census_times, self.time_name, self.start = np.zeros(0), "time", start
        self.model = model = model.skeleton()
        settings = settings or {}
        with unsaid() as self.warnings:
            self.sliders = [*sliders_of(model, ranges, settings), self._length(until)]
        moving = {slider.name for slider in self.sliders}
        held = {name: value for name, value in settings.items() if name not in moving}
        self.held = [word for name, value in held.items() for word in ("--set", f"{name}={value:.15g}")]

    @classmethod
    def with_counts(
        cls,
        model: Model,
        data: Counts,
        options: StudyOptions,
        settings: Mapping[str, float],
        ranges: Ranges,
        until: float | None = None,
    ) -> "Scene":
        """The first series. The run starts from its first counts, unless `settings` give initial values."""
        study = build_study(model.skeleton(), data, options)
        series = study.series[0]
        joined = study.model_at(study.unknowns.guess, 0).replace(**settings).with_spec(draws=model.spec.draws)
        scene = cls(
            joined, ranges, series.times[-1] if until is None else until, float(series.times[0]), settings
        )
        scene.census_times, scene.time_name = series.times, with_unit(study, data.time_name)
        scene.counts = {
            channel.name: series.abundance(study.channels, channel.name) for channel in study.channels
        }
        if len(study.series) > 1:
            scene.notes.append(f"The counts are those of series {series.name}. Choose another with --only.")
        scene.warnings += calendar_warnings(study)
        return scene

    def _length(self, until: float | None) -> Slider:
        model, step = self.model, self.model.step_length or 0.0
        length = (
            (10 * model.period if model.period else 100 * (step or 1))
            if until is None
            else until - self.start
        )
        if not 0 < length < np.inf:
            raise ModelError(f"--until must be a time after the start, which is {self.start:g}.")
        if step and length > step * (POINTS - 1):
            raise ModelError(f"The page shows up to {POINTS - 1} steps of a map. Give an earlier --until.")
        low, high = (step, min(10 * length, step * (POINTS - 1))) if step else (length / 10, 10 * length)
        return Slider("length of the run", "", float(length), low, high, not step, step)

    def outline(self) -> dict[str, object]:
        """All that does not move."""
        return {
            "name": self.model.name,
            "species": self.model.species,
            "isMap": self.model.step_length is not None,
            "equations": typeset(self.model),
            "sliders": [slider._asdict() for slider in self.sliders],
            "held": command_line(self.held),
            "options": [command_line(["--set", f"{slider.name}=0"]) for slider in self.sliders[:-1]],
            "timeName": self.time_name,
            "censusTimes": self.census_times,
            "counts": [self.counts.get(name) for name in self.model.species],
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def _model_at(self, numbers: Sequence[float]) -> Model:
        moved = self.model.replace(
            **{one.name: x for one, x in zip(self.sliders[:-1], numbers, strict=False)}
        )
        return moved.with_memory({slider.name: np.array(slider.high) for slider in self.sliders})

    def run(self, numbers: Sequence[float]) -> dict[str, object]:
        length = numbers[-1]
        if not 0 < length <= self.sliders[-1].high:
            raise ModelError(f"The length of the run must be above 0 and at most {self.sliders[-1].high:g}.")
        run = drawn_run(self._model_at(numbers), self.start, length)
        return {"times": run.times.tolist(), "values": run.values.T.tolist(), "isScattered": run.is_scattered}

    def equilibria(self, numbers: Sequence[float]) -> dict[str, object]:
        """Or a seasonal model's annual cycles, each as the states that it passes through."""
        found = equilibria(self._model_at(numbers))
        if isinstance(found, Equilibria):
            shapes = [(np.asarray(point.values)[:, None], point.stability) for point in found]
        else:
            shapes = [(np.asarray(cycle.orbit.values).T, cycle.stability) for cycle in found]
        points = [{"values": values.tolist(), "stability": stability} for values, stability in shapes]
        return {"points": points, "table": parts_html(found.parts())}
