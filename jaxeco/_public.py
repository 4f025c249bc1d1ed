"""Every public name and its home. `jaxeco` imports each on first use, which keeps start-up short."""

# ruff: noqa: F401
from jaxeco import models
from jaxeco.core.drivers import Event
from jaxeco.core.errors import DataError, FitError, JaxecoError, JaxecoWarning, ModelError, SolveError
from jaxeco.core.kinds import DDE, ODE, Map
from jaxeco.core.model import Model
from jaxeco.counts import datasets
from jaxeco.counts.read import read_counts
from jaxeco.counts.table import Counts
from jaxeco.solve.batch import simulate_batch
from jaxeco.solve.simulate import simulate
