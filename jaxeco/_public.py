"""Every public name and its home. `jaxeco` imports each on first use, which keeps start-up short."""

# ruff: noqa: F401
from jaxeco import models
from jaxeco.analysis.bifurcations import bifurcations
from jaxeco.analysis.cycles import limit_cycle
from jaxeco.analysis.equilibria import equilibria
from jaxeco.analysis.exponents import lyapunov_exponents
from jaxeco.analysis.global_stability import check_lyapunov
from jaxeco.analysis.implicit import equilibrium
from jaxeco.analysis.orbits import orbit_diagram
from jaxeco.analysis.regimes import regime_map
from jaxeco.analysis.sensitivity import sensitivity
from jaxeco.analysis.sobol import sobol
from jaxeco.analysis.survey import survey
from jaxeco.core.drivers import Event
from jaxeco.core.errors import DataError, FitError, JaxecoError, JaxecoWarning, ModelError, SolveError
from jaxeco.core.kinds import DDE, ODE, Map
from jaxeco.core.model import Model
from jaxeco.counts import datasets
from jaxeco.counts.read import read_counts
from jaxeco.counts.table import Counts
from jaxeco.inference.compare import compare
from jaxeco.inference.fit import fit
from jaxeco.inference.fitted import Fit
from jaxeco.inference.observation import Observed
from jaxeco.inference.own_model import Likelihood
from jaxeco.inference.posterior import Posterior
from jaxeco.inference.sample import prior_check, sample
from jaxeco.inference.saving import load
from jaxeco.inference.synthetic import identifiability, simulate_counts
from jaxeco.models import responses
from jaxeco.models.files import read_model
from jaxeco.report.page import write_report
from jaxeco.solve.batch import simulate_batch
from jaxeco.solve.outcome import Status
from jaxeco.solve.risk import extinction_risk
from jaxeco.solve.simulate import simulate
from jaxeco.solve.sweeps import load_sweep, sweep
from jaxeco.solve.trajectory import Summaries, Trajectory
