"""Every public name and its home. `jaxeco` imports each on first use, which keeps start-up short."""

# ruff: noqa: F401
from jaxeco import models, random
from jaxeco.analysis.bifurcations.diagram import bifurcations
from jaxeco.analysis.coexistence.invasion import invasion
from jaxeco.analysis.equilibria.feasible import equilibria
from jaxeco.analysis.equilibria.implicit import equilibrium
from jaxeco.analysis.large.growth import asymptotic_growth
from jaxeco.analysis.large.resilience import resilience
from jaxeco.analysis.long_run.cycles import limit_cycle
from jaxeco.analysis.long_run.exponents import lyapunov_exponents
from jaxeco.analysis.long_run.global_stability import check_lyapunov
from jaxeco.analysis.long_run.orbits import orbit_diagram
from jaxeco.analysis.long_run.regimes import regime_map
from jaxeco.analysis.long_run.survey import survey
from jaxeco.analysis.sensitivity.local import sensitivity
from jaxeco.analysis.sensitivity.sobol import sobol
from jaxeco.analysis.two_parameters.plane import bifurcation_curves
from jaxeco.batch.risk import extinction_risk
from jaxeco.batch.runs import simulate_batch
from jaxeco.batch.sweeps import load_sweep, sweep
from jaxeco.core.errors import DataError, FitError, JaxecoError, JaxecoWarning, ModelError, SolveError
from jaxeco.core.events import Event
from jaxeco.core.kinds import DDE, ODE, Map
from jaxeco.core.model import Model
from jaxeco.core.program.records import record
from jaxeco.core.terms.unknown import Unknown
from jaxeco.counts import datasets
from jaxeco.counts.read import read_counts
from jaxeco.counts.table import Counts
from jaxeco.decisions.census.best_schedule import best_schedule
from jaxeco.decisions.management.optimise import optimise
from jaxeco.inference.compare import compare
from jaxeco.inference.fit import fit
from jaxeco.inference.fit_result import Fit
from jaxeco.inference.likelihood import Likelihood
from jaxeco.inference.posterior import Posterior
from jaxeco.inference.sample import prior_check, sample
from jaxeco.inference.saved.loading import load
from jaxeco.inference.synthetic import identifiability, simulate_counts
from jaxeco.models import responses
from jaxeco.models.files.read import read_model
from jaxeco.report.page.assemble import write_report
from jaxeco.solve.outcome import Status
from jaxeco.solve.simulate import simulate
from jaxeco.solve.trajectory import Summaries, Trajectory
from jaxeco.study.observation.channels import Observed
