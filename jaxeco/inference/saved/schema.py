"""What a saved result holds: its study, its checks, and its optimum or chains, as plain data and back.

Each field is written out by name or in a stated order, so that the classes can change and the files do not.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import Any, NamedTuple, cast

import numpy as np

from jaxeco.core.arrays import Numbers
from jaxeco.core.model import Model
from jaxeco.counts.table import Counts
from jaxeco.estimation.intervals import Ends
from jaxeco.estimation.sampler.record import Chains
from jaxeco.estimation.search.optima import Optimum, Peak
from jaxeco.estimation.small_samples import Allowance
from jaxeco.inference.saved.model_schema import model_record, restore_model
from jaxeco.inference.saved.options import GivenAgain, notes_record, options_record, restore_options
from jaxeco.study.assessment import Assessment, Fitted, GaussianCheck, Integration
from jaxeco.study.building import build_study
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.matrices.arrow import Arrow
from jaxeco.study.matrices.partition import Partition
from jaxeco.study.study import Study

_OPTIMUM = ("gain", "starts", "reached", "peaks", "timed_out", "gain_off_ridges", "spike")
_INTEGRATION = ("added", "levels", "excess", "error", "shift", "shift_error")
_OF_ARROW = ("owners", "corner", "border", "blocks")
_CHAINS = ("names", "priors", "plan", "starts", "reached", "peaks", "timed_out", "defaults", "missed")


class Record(NamedTuple):
    """What `load` needs of a result: a description that JSON can hold, and arrays."""

    description: dict[str, object]
    arrays: dict[str, Numbers]

    def joined(self, other: "Record") -> "Record":
        return Record(self.description | other.description, self.arrays | other.arrays)


def study_record(study: Study) -> Record:
    data = study.data
    factors = {name: np.unique(texts, return_inverse=True) for name, texts in data.factors.items()}
    description: dict[str, object] = {
        "model": model_record(study.model),
        "options": options_record(study),
        "data": {
            "columns": data.species,
            "series": data.series,
            "time_name": data.time_name,
            "units": dict(data.units),
            "notes": data.notes,
            "source": data.source,
            "factors": {name: levels.tolist() for name, (levels, _) in factors.items()},
        },
        "names": study.names,
        "smoothing": (study.roughness, study.shrinkage),
        "notes": notes_record(study),
        "is_bent": study.structure.is_bent,
    }
    codes = {name: i for i, name in enumerate(data.series)}
    arrays = {
        "data_times": data.times,
        "data_values": np.column_stack(list(data.columns.values())),
        "data_series": np.array([codes[label] for label in data.labels.tolist()]),
        "scale": study.packed.transform.scale,
    }
    arrays |= {f"data_factor_{i}": codes for i, (_, codes) in enumerate(factors.values())}
    return Record(description, arrays)


def restore_study(record: Record, model: Model | None, again: GivenAgain) -> Study:
    """With any functions and priors that the user has passed in again."""
    saved, arrays = cast(Mapping[str, Any], record.description), record.arrays
    about = saved["data"]
    data = Counts(
        np.asarray(arrays["data_times"]),
        dict(zip(about["columns"], np.transpose(arrays["data_values"]), strict=True)),
        np.array(about["series"])[arrays["data_series"]],
        about["time_name"],
        about["units"],
        tuple(about["notes"]),
        about["source"],
        factors={
            name: np.array(levels, object)[arrays[f"data_factor_{i}"]]
            for i, (name, levels) in enumerate(about.get("factors", {}).items())
        },
    )
    restored = restore_model(saved["model"], model)
    study = build_study(restored, data, restore_options(saved["options"], restored, again))
    if list(study.names) != saved["names"]:
        raise KeyError("names")
    structure = dataclasses.replace(study.structure, is_bent=saved.get("is_bent", False))
    study = dataclasses.replace(
        study, notes=tuple(saved["notes"]), packed=study.packed.replace(structure=structure)
    )
    return study.rescaled(arrays["scale"]).smoothed(*saved.get("smoothing", ({}, {})))


def assessment_record(assessment: Assessment) -> Record:
    check = assessment.gaussian_check
    description: dict[str, object] = {
        "particle_record": [assessment.monte_carlo_error, assessment.filter_warnings],
        "gaussian_check": check and [check.excess, check.error, check.is_widened],
        "other_data": assessment.other_data,
        "integration": assessment.integration
        and {name: getattr(assessment.integration, name) for name in _INTEGRATION},
    }
    return Record(
        description,
        {"fitted": np.stack(assessment.fitted), "second_opinion": np.array([assessment.solver_shift])},
    )


def restore_assessment(saved: Mapping[str, Any], arrays: Mapping[str, Numbers]) -> Assessment:
    """Older formats lack the later checks."""
    error, warnings = saved.get("particle_record", (0.0, []))
    check, (shift,) = saved.get("gaussian_check"), arrays.get("second_opinion", np.zeros(1))
    return Assessment(
        Fitted(*arrays["fitted"]),
        float(shift),
        error,
        warnings,
        GaussianCheck(*check) if check else None,
        saved.get("other_data", 0.0),
        Integration(**saved["integration"]) if saved.get("integration") else None,
    )


def _matrix_arrays(name: str, matrix: Matrix) -> dict[str, Numbers]:
    if not isinstance(matrix, Arrow):
        return {name: matrix}
    parts = (matrix.partition.owners, matrix.corner, matrix.border, matrix.blocks)
    return {f"{name}_{part}": array for part, array in zip(_OF_ARROW, parts, strict=True)}


def restore_matrix(name: str, arrays: Mapping[str, Numbers]) -> Matrix:
    if name in arrays:
        return arrays[name]
    owners, *parts = (np.asarray(arrays[f"{name}_{part}"]) for part in _OF_ARROW)
    return Arrow(Partition.of(owners), *parts)


def optimum_record(optimum: Optimum, hessian: Matrix, allowance: Allowance) -> Record:
    arrays = {
        "free": optimum.free,
        **_matrix_arrays("information", optimum.information),
        **_matrix_arrays("hessian", hessian),
        "allowance": np.array(allowance),
    }
    return Record({"optimum": [getattr(optimum, name) for name in _OPTIMUM]}, arrays)


def restore_optimum(saved: Sequence[Any], arrays: Mapping[str, Numbers]) -> Optimum:
    """Older formats end the list sooner."""
    fields = dict(zip(_OPTIMUM, saved, strict=False))
    fields["peaks"] = list(starmap(Peak, fields.get("peaks", ())))
    return Optimum(arrays["free"], restore_matrix("information", arrays), **fields)


def ends_record(ends: Ends | None) -> Record:
    """Those of the table's intervals, so that it shows without the model."""
    if ends is None:
        return Record({}, {})
    arrays = {"ends": ends.free, "end_sources": ends.sources}
    return Record({"ends": [ends.anchors.tolist(), ends.lowest_deviance]}, dict(arrays))


def restore_ends(saved: Sequence[Any], arrays: Mapping[str, Numbers]) -> Ends:
    (anchors, lowest_deviance), free = saved, np.asarray(arrays["ends"])
    return Ends(
        free, np.asarray(arrays["end_sources"]), np.reshape(anchors, (-1, free.shape[1])), lowest_deviance
    )


def chains_record(chains: Chains) -> Record:
    fields = {name: getattr(chains, name) for name in _CHAINS} | {"stats": list(chains.stats)}
    return Record({"chains": fields}, {"draws": chains.values, "information": chains.information})


def restore_chains(
    saved: Mapping[str, Any], arrays: Mapping[str, Numbers], stats: Mapping[str, Numbers]
) -> Chains:
    fields = {name: saved[name] for name in _CHAINS if name in saved}
    fields["peaks"] = list(starmap(Peak, fields.get("peaks", ())))
    own_stats = {name: np.asarray(stats[name]) for name in saved["stats"]}
    return Chains(
        values=np.asarray(arrays["draws"]), information=arrays["information"], stats=own_stats, **fields
    )
