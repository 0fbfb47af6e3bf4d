"""The schedule for a task, and the `Engine` that carries it out."""

import dataclasses
from functools import partial

import jax
from jax.tree_util import Partial

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._runtime.cpu import one_kernel
from sbgd_jax._runtime.cpu.polynomials import by_polynomials
from sbgd_jax._swarm.descent import Engine
from sbgd_jax._swarm.engine import schedule
from sbgd_jax._swarm.engine.dense import DenseEngine
from sbgd_jax._swarm.engine.packed import PackedEngine
from sbgd_jax._swarm.engine.serial import SerialEngine
from sbgd_jax._swarm.engine.task import SwarmPlan, SwarmTask, of_trials

# A callback for each step of each trial is slow beside one for a whole block.
_MOST_TRIALS_TO_REPORT = 100


def load_of(task: SwarmTask, plan: SwarmPlan) -> schedule.Load:
    """That of the whole experiment."""
    own = [leaf for leaf in jax.tree.leaves(task.objective) if len(leaf) > 1]
    data = sum(leaf.size // len(leaf) * leaf.dtype.itemsize for leaf in own)
    dim = task.objective.layout.dim
    return schedule.Load(plan.n_trials, plan.n_agents, dim, plan.state_size, data)


def is_serial(task: SwarmTask, plan: SwarmPlan) -> bool:
    """Whether trials go one at a time."""
    chosen = plan.schedule
    if chosen.serial is not None or chosen.dense:
        return bool(chosen.serial)
    wants_blocks = not chosen.on_cpu or chosen.block or chosen.tile
    if wants_blocks or not one_kernel.is_possible(plan.unsharded):
        return False
    if plan.report is not None and plan.n_trials > _MOST_TRIALS_TO_REPORT:
        return False
    cost, load = task.objective.cost, load_of(task, plan)
    return plan.fits_kernel and schedule.suits_one_kernel(cost, load, task.stepper.in_lockstep)


def sizes_of(task: SwarmTask, plan: SwarmPlan, n_trials: int, n_agents: int) -> schedule.Sizes:
    cost, load = task.objective.cost, load_of(task, plan)._replace(n_agents=n_agents)
    if is_serial(task, plan):
        return schedule.serial_sizes(plan.schedule, cost, load)
    batch = load._replace(n_trials=n_trials)
    return schedule.choose(plan.schedule, cost, batch, task.stepper.in_lockstep)


def polynomials_of(task: SwarmTask, plan: SwarmPlan) -> frozenset[str]:
    """The functions to take as polynomials. On large tiles, XLA's exp and log are as fast."""
    if not (plan.schedule.polynomials and plan.schedule.on_cpu):
        return frozenset()
    names = task.objective.cost.elementary
    return names if is_serial(task, plan) else names & {"sin", "cos"}


def engine_of(
    task: SwarmTask, plan: SwarmPlan, trials: jax.Array, n_agents: int, exact: bool = False
) -> Engine:
    """The engine for some trials. Its objective has polynomials, unless it is to be `exact`."""
    sizes, objective = sizes_of(task, plan, len(trials), n_agents), task.objective
    if not exact:
        objective = with_polynomials(objective, polynomials_of(task, plan))
    if not is_serial(task, plan):
        kind = DenseEngine if sizes.dense else PackedEngine
        return kind(objective, trials, plan.n_trials, sizes)
    own = of_trials(objective, trials, plan.n_trials)
    return SerialEngine(jax.tree.map(lambda leaf: leaf[0], own), sizes)


def with_polynomials(objective: JaxProblem, names: frozenset[str]) -> JaxProblem:
    """The objective with polynomials for these functions. Its custom derivatives still hold."""
    if not names:
        return objective
    replaced = partial(by_polynomials, names)
    return dataclasses.replace(
        objective,
        value=Partial(replaced, objective.value),
        value_and_gradient=Partial(replaced, objective.value_and_gradient),
    )
