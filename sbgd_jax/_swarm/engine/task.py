"""What the engine is given and what it returns.

Every leaf of a `SwarmTask` has a leading axis whose length divides the number of trials; equal runs
of consecutive trials share an entry. So one data set serves all trials (length 1), each has its
own, or, under a user's `vmap`, each experiment has its own, and nothing is copied.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey
from jax.typing import DTypeLike

from sbgd_jax._arguments.checks import Limits
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import AnyHistory, Swarm
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._runtime.devices import Devices
from sbgd_jax._swarm.ask_tell import AskTell
from sbgd_jax._swarm.engine.rows import take
from sbgd_jax._swarm.engine.schedule import Schedule
from sbgd_jax._swarm.iteration import DescentMethod, DescentStepper, Stepper
from sbgd_jax._swarm.method import Method


class Starts(NamedTuple):
    """Where trials begin: from a `swarm`, or at `positions`, with the rest drawn in `region`.

    The entry points fill it with users' pytrees, and `_calls/swarm_job.py` flattens those.
    """

    number: Array = 0  # The trial's number, which is folded into the key.
    key: PRNGKey | None = None
    positions: ArrayTree = None
    region: ArrayTree = None
    swarm: Swarm | None = None
    label: Array = None  # The number that a callback is told. It differs along a user's vmap too.
    hyperparams: Mapping[str, Array] | None = None  # A sweep's values for an optax optimizer.


class SwarmTask(NamedTuple):
    """The traced part of an experiment."""

    objective: JaxProblem
    method: Method
    limits: Limits
    starts: Starts

    @property
    def stepper(self) -> Stepper:
        """One whose numbers belong to no trials in particular."""
        return stepper_of(self.method, self.objective)


@dataclasses.dataclass(frozen=True)
class SwarmPlan:
    """The static part of an experiment."""

    n_agents: int
    n_trials: int = 1
    batched: bool = False  # Whether the user's starts and results have an axis of trials.
    grid: tuple[int, ...] = ()  # A sweep's shape. Each start is tried at all its points in a row.
    keep_swarm: bool = True
    devices: Devices = ()
    unsharded: bool = False  # Whether each input is known to be on one device.
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    history_rows: int = 0
    best_only: bool = False  # Whether the history is a `BestHistory`.
    state_size: int = 0  # The count of numbers in the method's own state, for each agent.
    fits_kernel: bool = False  # Whether a CPU can run the method as one kernel.
    moves: bool = True  # Whether any step is allowed. Without one, little has to be compiled.
    pauses: bool = False  # Whether trials that run out of steps count as still running.
    from_guess: bool = False  # Whether it begins round a guess, and must end no worse than that.
    finishes: bool = False  # Whether a trial that rests short of a minimum goes on to it.
    verifies: bool = True  # Whether the ends are tested.
    noise: float = 0.0  # The relative noise that was measured in the values, or 0.
    report: Callable[..., None] | None = None  # Called with (on, index, nit, nfev, x, fun).

    @property
    def runs(self) -> bool:
        """Whether it is a whole run. One step, or none, needs no driver and no checks."""
        return self.moves and not self.pauses


# Each trial's best (x, height), its last swarm (or only that swarm's counts), and its history.
Ends = tuple[tuple[jax.Array, jax.Array], Swarm, AnyHistory]


def shared(tree: ArrayTree, dtype: DTypeLike | None = None) -> ArrayTree:
    """The tree as one entry for all trials."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype)[None], tree)


def of_trials(tree: ArrayTree, trials: jax.Array, n_trials: int) -> ArrayTree:
    """The entries of the given trials. A leaf that all share keeps its length of 1."""

    def select(leaf: jax.Array) -> jax.Array:
        if len(leaf) == 1:
            return leaf
        return take(leaf, jax.lax.div(trials, jnp.int32(n_trials // len(leaf))))

    return jax.tree.map(select, tree)


def per_trial(tree: ArrayTree, trials: jax.Array, n_trials: int) -> ArrayTree:
    """The entries of some trials, shaped to broadcast over their agents."""
    return jax.tree.map(lambda leaf: leaf[None], of_trials(tree, trials, n_trials))


def stepper_of(method: Method, objective: JaxProblem) -> Stepper:
    if isinstance(method, DescentMethod):
        return DescentStepper(method, objective.cost.differences)
    return AskTell(method, objective.cost.differences, objective.box)


def stepper_for(task: SwarmTask, plan: SwarmPlan, trials: jax.Array) -> Stepper:
    """The one with the settings and the bounds of some trials."""
    box = of_trials(task.objective.box, trials, plan.n_trials)
    objective = dataclasses.replace(task.objective, box=box)
    return stepper_of(per_trial(task.method, trials, plan.n_trials), objective)
