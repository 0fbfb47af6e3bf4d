"""Swarm-based gradient descent: batched global optimization in JAX."""

import importlib
import sys
from types import ModuleType

from sbgd_jax import _stored, objectives
from sbgd_jax._api.curve_fit import curve_fit
from sbgd_jax._api.curve_result import CurveFit
from sbgd_jax._api.from_numpy import from_numpy
from sbgd_jax._api.optax import OptaxState, as_optax
from sbgd_jax._api.scipy import scipy_method
from sbgd_jax._api.search import global_minimize, least_squares, maximum_likelihood
from sbgd_jax._api.stepping import init, step
from sbgd_jax._api.swarms import minimize, monte_carlo, run, run_trials, uniform_starts
from sbgd_jax._api.uncertainty import intervals, propagate
from sbgd_jax._experiments.compare import compare
from sbgd_jax._experiments.comparison import Comparison
from sbgd_jax._experiments.statistics import Estimate, Summary, summarize, wilson_interval
from sbgd_jax._experiments.studies import AgentsNeeded, agents_needed, correct_mean, sweep
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._results.fit import FitResult, LikelihoodResult
from sbgd_jax._results.results import GlobalResult, Progress, Result, StepInfo
from sbgd_jax._results.status import Status
from sbgd_jax._results.swarm import BestHistory, History, Swarm
from sbgd_jax._runtime.driver import Interrupted
from sbgd_jax._swarm.engine.schedule import Schedule
from sbgd_jax._swarm.method import Agents, Method
from sbgd_jax._swarm.methods.annealing import SwarmAnnealing
from sbgd_jax._swarm.methods.backtracking import BacktrackingGD
from sbgd_jax._swarm.methods.cbo import CBO
from sbgd_jax._swarm.methods.evosax import from_evosax
from sbgd_jax._swarm.methods.multistart import Multistart
from sbgd_jax._swarm.methods.sbgd import SBGD
from sbgd_jax._swarm.methods.sbqn import SBQN
from sbgd_jax._version import __version__

__all__ = [
    "CBO",
    "SBGD",
    "SBQN",
    "Agents",
    "AgentsNeeded",
    "BacktrackingGD",
    "BestHistory",
    "Comparison",
    "CurveFit",
    "Estimate",
    "FitResult",
    "GlobalResult",
    "History",
    "Interrupted",
    "LikelihoodResult",
    "Method",
    "Multistart",
    "OptaxState",
    "Progress",
    "Result",
    "Schedule",
    "Status",
    "StepInfo",
    "Summary",
    "Swarm",
    "SwarmAnnealing",
    "__version__",
    "agents_needed",
    "as_optax",
    "compare",
    "correct_mean",
    "curve_fit",
    "from_evosax",
    "from_numpy",
    "global_minimize",
    "init",
    "intervals",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "monte_carlo",
    "objectives",
    "propagate",
    "run",
    "run_trials",
    "scipy_method",
    "step",
    "summarize",
    "sweep",
    "uniform_starts",
    "wilson_interval",
]

_stored.publish(sys.modules[__name__], NumpyFunction)


def __getattr__(name: str) -> ModuleType:
    # `plots` needs matplotlib, which is optional and slow to import.
    if name == "plots":
        return importlib.import_module("sbgd_jax.plots")
    raise AttributeError(f"module 'sbgd_jax' has no attribute {name!r}")
