"""Swarm-based gradient descent: batched global optimization in JAX."""

import importlib
from types import ModuleType

from sbgd_jax import objectives
from sbgd_jax._engine.problem import History
from sbgd_jax._engine.schedule import Schedule
from sbgd_jax._front.doors import minimize, monte_carlo, run, run_trials, uniform_starts
from sbgd_jax._front.global_door import global_minimize
from sbgd_jax._front.optax_adapter import OptaxState, as_optax
from sbgd_jax._front.result import GlobalResult, Progress, Result, StepInfo
from sbgd_jax._front.scipy_adapter import scipy_method
from sbgd_jax._front.statistics import Estimate, Summary, summarize, wilson_interval
from sbgd_jax._front.stepping import init, step
from sbgd_jax._front.studies import AgentsNeeded, agents_needed, correct_mean, sweep
from sbgd_jax._swarm.methods import SBGD, BacktrackingGD, Multistart
from sbgd_jax._swarm.state import Swarm
from sbgd_jax._swarm.status import Status
from sbgd_jax._version import __version__

__all__ = [
    "SBGD",
    "AgentsNeeded",
    "BacktrackingGD",
    "Estimate",
    "GlobalResult",
    "History",
    "Multistart",
    "OptaxState",
    "Progress",
    "Result",
    "Schedule",
    "Status",
    "StepInfo",
    "Summary",
    "Swarm",
    "__version__",
    "agents_needed",
    "as_optax",
    "correct_mean",
    "global_minimize",
    "init",
    "minimize",
    "monte_carlo",
    "objectives",
    "run",
    "run_trials",
    "scipy_method",
    "step",
    "summarize",
    "sweep",
    "uniform_starts",
    "wilson_interval",
]


def __getattr__(name: str) -> ModuleType:
    # `plots` needs matplotlib, which is optional and slow to import.
    if name == "plots":
        return importlib.import_module("sbgd_jax.plots")
    raise AttributeError(f"module 'sbgd_jax' has no attribute {name!r}")
