"""A few rich studies, which between them have every pair of features that each engine takes."""

from collections.abc import Iterator

from generated.features import Features, completed, engine_for, pairs
from jaxeco.study.engines.choice import ENGINES
from jaxeco.study.engines.laplace import Laplace
from jaxeco.study.features import Feature
from jaxeco.study.packed import Engine

LEAST = dict(zip(ENGINES, ([], [Feature.PROCESS_NOISE], [Feature.PARTICLES]), strict=True))  # to get each
LEAST |= {Laplace(engine): [*LEAST[engine], Feature.RANDOM_EFFECTS] for engine in ENGINES[:2]}


def covering(engine: Engine, is_continuous: bool) -> Iterator[Features]:
    least = frozenset([*LEAST[engine], *[Feature.CONTINUOUS_TIME] * is_continuous])

    def suits(features: Features) -> bool:
        whole = completed(features)
        return engine_for(whole) == engine and (Feature.CONTINUOUS_TIME in whole) == is_continuous

    # Maps are the cheaper, so they take every pair that does not need continuous time.
    needed = (pair for pair in pairs() if (Feature.CONTINUOUS_TIME in completed(pair)) == is_continuous)
    left = [
        pair
        for pair in needed
        if suits(least | pair) and (Feature.RANDOM_EFFECTS in least) <= (Feature.RANDOM_EFFECTS in pair)
    ]
    while left:
        case = least
        for pair in left:
            case = case | pair if suits(case | pair) else case
        yield (case := completed(case))
        left = [pair for pair in left if not pair <= case]


def _name(engine: Engine) -> str:
    return f"Laplace{_name(engine.inner)}" if isinstance(engine, Laplace) else type(engine).__name__


CASES = {
    f"{_name(engine)}-{'continuous' if is_continuous else 'map'}-{number}": case
    for engine in LEAST
    for is_continuous in (False, True)
    for number, case in enumerate(covering(engine, is_continuous))
}
HEAVIEST = "GaussianFilter-continuous-0"
LONG = [HEAVIEST, "GaussianFilter-map-0", "GaussianFilter-map-2"]
LONG += [f"ParticleFilter-{case}" for case in ("map-0", "map-2", "continuous-0", "continuous-1")]
LONG += [name for name in CASES if name.startswith("Laplace") and name != "LaplaceExact-map-0"]
