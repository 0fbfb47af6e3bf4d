"""The schedule for a problem, and the `Agents` that carry it out."""

import jax

from sbgd_jax._engine import one_kernel, schedule
from sbgd_jax._engine.packing import PackedAgents
from sbgd_jax._engine.polynomials import with_polynomials
from sbgd_jax._engine.problem import Problem, Spec, of_trials
from sbgd_jax._engine.serial import SerialAgents
from sbgd_jax._swarm.agents import Agents

# A callback for each step of each trial is slow beside one for a whole block.
_MOST_TRIALS_TO_REPORT = 100


def is_serial(problem: Problem, spec: Spec) -> bool:
    """Whether trials go one at a time."""
    chosen = spec.schedule
    if chosen.serial is not None:
        return chosen.serial
    if (
        not chosen.on_cpu
        or chosen.block
        or chosen.tile
        or not one_kernel.is_possible(spec.unsharded)
    ):
        return False
    if spec.report is not None and spec.n_trials > _MOST_TRIALS_TO_REPORT:
        return False
    return problem.method.is_plain and schedule.suits_one_kernel(problem.objective.cost)


def sizes_of(problem: Problem, spec: Spec, n_trials: int, n_agents: int) -> schedule.Sizes:
    """The schedule for some swarms."""
    cost, dim = problem.objective.cost, problem.objective.tree.dim
    if is_serial(problem, spec):
        return schedule.serial_sizes(spec.schedule, cost, n_agents)
    return schedule.choose(spec.schedule, cost, n_trials, n_agents, dim)


def polynomials_of(problem: Problem, spec: Spec) -> frozenset[str]:
    """The functions to take as polynomials. On large tiles, XLA's exp and log are as fast."""
    if not (spec.schedule.polynomials and spec.schedule.on_cpu):
        return frozenset()
    names = problem.objective.cost.elementary
    return names if is_serial(problem, spec) else names & {"sin", "cos"}


def agents_of(
    problem: Problem, spec: Spec, trials: jax.Array, n_agents: int, exact: bool = False
) -> Agents:
    """How some trials reach the objective: with polynomials in it, unless it is to be `exact`."""
    sizes, objective = sizes_of(problem, spec, len(trials), n_agents), problem.objective
    if not exact:
        objective = with_polynomials(objective, polynomials_of(problem, spec))
    if not is_serial(problem, spec):
        return PackedAgents(objective, trials, spec.n_trials, sizes)
    own = of_trials(objective, trials, spec.n_trials)
    return SerialAgents(jax.tree.map(lambda leaf: leaf[0], own), sizes)
