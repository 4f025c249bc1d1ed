"""Which engine a study gets: the cheapest that supports its model."""

from jaxeco.study.engines.exact import Exact
from jaxeco.study.engines.gaussian import GaussianFilter
from jaxeco.study.engines.laplace import Laplace
from jaxeco.study.engines.particle import ParticleFilter
from jaxeco.study.features import Feature, unsupported
from jaxeco.study.packed import Engine

ENGINES = (Exact(), GaussianFilter(), ParticleFilter())  # the cheapest first


def choose_engine(features: frozenset[Feature], **details: object) -> Engine:
    """If none supports all the features, the most general says what it lacks, with these `details`."""
    for engine in ENGINES:
        if features <= engine.supports:
            is_integrated = Feature.RANDOM_EFFECTS in features and Feature.MARGINAL in engine.supports
            return Laplace(engine) if is_integrated else engine
    lacking = features - ENGINES[-1].supports
    raise unsupported(min(lacking, key=list(Feature).index), **details)
