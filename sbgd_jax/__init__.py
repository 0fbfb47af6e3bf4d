"""Swarm-based gradient descent: batched global optimization in JAX."""

from sbgd_jax import objectives
from sbgd_jax._engine.problem import History
from sbgd_jax._engine.schedule import Schedule
from sbgd_jax._front.doors import minimize, monte_carlo, run, run_trials, uniform_starts
from sbgd_jax._front.result import Progress, Result, StepInfo
from sbgd_jax._front.statistics import Estimate, Summary, summarize, wilson_interval
from sbgd_jax._front.stepping import init, step
from sbgd_jax._swarm.methods import SBGD, BacktrackingGD, Multistart
from sbgd_jax._swarm.state import Swarm
from sbgd_jax._swarm.status import Status
from sbgd_jax._version import __version__

__all__ = [
    "SBGD",
    "BacktrackingGD",
    "Estimate",
    "History",
    "Multistart",
    "Progress",
    "Result",
    "Schedule",
    "Status",
    "StepInfo",
    "Summary",
    "Swarm",
    "__version__",
    "init",
    "minimize",
    "monte_carlo",
    "objectives",
    "run",
    "run_trials",
    "step",
    "summarize",
    "uniform_starts",
    "wilson_interval",
]
