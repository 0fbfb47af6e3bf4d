"""The engine's entry: all the trials of an experiment, shared out between the devices.

A device takes its trials a batch at a time or, in the serial schedule, one by one in one kernel.
Traced code calls `solve`, and a `vmap` over that becomes more trials, so that they are still
packed. An eager call goes through `begin`, `advance` and `conclude`, which the host drives.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from sbgd_jax._problem.computation import Cost
from sbgd_jax._results.swarm import BestHistory
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import full_precision
from sbgd_jax._runtime.cpu.one_kernel import one_kernel
from sbgd_jax._runtime.devices import gathered, on_each, row_sharding, with_row_sharding
from sbgd_jax._swarm.ending import Origin, TestResult
from sbgd_jax._swarm.engine import schedule, stages
from sbgd_jax._swarm.engine.choices import is_serial
from sbgd_jax._swarm.engine.rows import put
from sbgd_jax._swarm.engine.stages import Batch
from sbgd_jax._swarm.engine.task import Ends, SwarmPlan, SwarmTask, shared

_NUMBERS_OF_BEST = len(dataclasses.fields(BestHistory))


def solve(task: SwarmTask, plan: SwarmPlan) -> Ends:
    """Run all trials of an experiment."""
    rows, task = row_sharding(task), gathered(task, slice(1))
    return with_row_sharding(_solve(task, plan), rows)


def _solve(task: SwarmTask, plan: SwarmPlan) -> Ends:
    # An outer vmap traces the user's method anew, and may do so after the call's `Context` ends.
    with loops.varying(task.objective.axes), full_precision():
        trace = jax.make_jaxpr(lambda p: _solve_on_devices(p, plan), return_shape=True)
        program, shapes = trace(task)

    def run(task: SwarmTask) -> Ends:
        leaves = jaxpr_as_fun(program)(*jax.tree.leaves(task))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    # custom_vmap cannot batch what a static function closes over, such as a traced learning rate
    # in an optax optimizer. JAX's own batching of the loops can.
    if any(isinstance(const, jax.core.Tracer) for const in program.consts):
        return run(task)

    packed = custom_vmap(run)

    @packed.def_vmap
    def _(size: int, batched: list[SwarmTask], task: SwarmTask) -> tuple[Ends, Ends]:
        def merged(leaf: jax.Array, is_batched: bool) -> jax.Array:
            if not is_batched:
                if len(leaf) == 1:
                    return leaf
                leaf = jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        whole = jax.tree.map(merged, task, batched[0])
        if not batched[0].starts.label:
            firsts = plan.n_trials * jnp.arange(size, dtype=jnp.int32)
            labels = (firsts[:, None] + task.starts.label[None]).ravel()
            whole = whole._replace(starts=whole.starts._replace(label=labels))
        ends = solve(whole, dataclasses.replace(plan, n_trials=size * plan.n_trials))
        split = jax.tree.map(lambda leaf: leaf.reshape(size, plan.n_trials, *leaf.shape[1:]), ends)
        return split, jax.tree.map(lambda _: True, split)

    return packed(task)


def share_of(plan: SwarmPlan) -> int:
    """How many trials each device has."""
    return math.ceil(plan.n_trials / max(len(plan.devices), 1))


def _solve_on_devices(task: SwarmTask, plan: SwarmPlan) -> Ends:
    share = share_of(plan)
    ends = on_each(
        plan.devices, lambda place, all: _solve_range(all, plan, place * share, share), task
    )
    return jax.tree.map(lambda leaf: leaf[: plan.n_trials], ends)


def _in_turn(
    stage: Callable, task: SwarmTask, plan: SwarmPlan, rows: ArrayTree, carry: ArrayTree = None
) -> ArrayTree:
    """The results of `stage(task, rows, carry) -> (results, carry)` for some trials' `rows`.

    The serial schedule takes the rows one by one, and hands the carry from each to the next.
    """

    def run(task: SwarmTask, rows: ArrayTree, carry: ArrayTree) -> ArrayTree:
        def turn(carry: ArrayTree, one: ArrayTree) -> ArrayTree:
            results, carry = stage(task, shared(one), carry)
            return carry, jax.tree.map(lambda leaf: leaf[0], results)

        if not serial or len(jax.tree.leaves(rows)[0]) == 1:
            return stage(task, rows, carry)[0]
        return jax.lax.scan(turn, carry, rows)[1]

    # A user's code in the method may close over what a `vmap` batches, which no kernel allows.
    if (serial := is_serial(task, plan)) and plan.fits_kernel:
        return one_kernel(plan.unsharded, run, task, rows, carry)
    return run(task, rows, carry)


def begin(task: SwarmTask, plan: SwarmPlan, first: jax.Array, size: int) -> Batch:
    """`size` trials from `first` on, at their starts."""

    def stage(task: SwarmTask, trials: jax.Array, _: None) -> ArrayTree:
        return stages.begin(task, plan, trials, plan.n_trials), None

    return _in_turn(stage, task, plan, first + jnp.arange(size, dtype=jnp.int32))


def advance(task: SwarmTask, plan: SwarmPlan, batch: Batch, turns: jax.Array) -> Batch:
    """Advance the trials until they end, or until their blocks have taken `turns` in all."""

    def stage(task: SwarmTask, batch: Batch, turns: jax.Array) -> ArrayTree:
        batch, left = stages.advance(task, plan, batch, turns)
        return (batch.swarms, batch.history), left

    swarms, history = _in_turn(stage, task, plan, batch, turns)
    return batch._replace(swarms=swarms, history=history)


def _tested(
    task: SwarmTask, plan: SwarmPlan, trials: jax.Array, origin: Origin, ends: Ends
) -> Ends:
    """The ends after their test, in a kernel that XLA drops if the caller reads no status."""
    if plan.finishes or not (plan.moves and plan.verifies):
        return ends

    def stage(task: SwarmTask, rows: ArrayTree, _: None) -> tuple[jax.Array, None]:
        return stages.tested(task, plan, *rows), None

    best, swarms, history = ends
    status = _in_turn(stage, task, plan, (trials, origin, best, swarms.status))
    return best, swarms.replace(status=status), history


def conclude(task: SwarmTask, plan: SwarmPlan, batch: Batch, tests: TestResult | None) -> Ends:
    """Give each trial its status. The ends are tested here, unless the host has run the `tests`."""

    def stage(task: SwarmTask, rows: ArrayTree, _: None) -> tuple[Ends, None]:
        return stages.conclude(task, plan, *rows), None

    ends = _in_turn(stage, task, plan, (batch, tests))
    return ends if tests else _tested(task, plan, batch.trials, batch.origin, ends)


def size_of(plan: SwarmPlan, cost: Cost, dim: int, n_trials: int) -> int:
    """How many of a device's trials are in memory at a time."""
    size = schedule.state_size(plan.n_agents, dim + plan.state_size)
    row = _NUMBERS_OF_BEST if plan.best_only else schedule.state_size(plan.n_agents, dim)
    size += plan.history_rows * row
    return schedule.batch_size(plan.schedule, cost, n_trials, plan.n_agents, size)


def _solve_range(task: SwarmTask, plan: SwarmPlan, first: jax.Array, n_trials: int) -> Ends:
    """Trials `first` to `first + n_trials`. Those past the experiment's end are padding.

    `in_chunks` would pad with the last trial, which would then run and report several times.
    """

    def untested(task: SwarmTask, trials: jax.Array, end: jax.Array) -> ArrayTree:
        batch = stages.advance(task, plan, stages.begin(task, plan, trials, end), None)[0]
        return (batch.origin, stages.conclude(task, plan, batch)), end

    def whole(task: SwarmTask, trials: jax.Array, end: jax.Array) -> Ends:
        origin, ends = _in_turn(untested, task, plan, trials, end)
        return _tested(task, plan, jnp.minimum(trials, plan.n_trials - 1), origin, ends)

    end = jnp.minimum(first + n_trials, plan.n_trials)
    size = size_of(plan, task.objective.cost, task.objective.layout.dim, n_trials)
    rows = jnp.arange(size, dtype=jnp.int32)
    if size == n_trials:
        return whole(task, first + rows, end)
    once = jax.jit(whole)  # Traced once, for both the shapes and the loop.

    def store(number: jax.Array, ends: Ends) -> Ends:
        return put(ends, number * size + rows, once(task, first + number * size + rows, end))

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((n_trials, *leaf.shape[1:]), leaf.dtype),
        once.eval_shape(task, first + rows, end),
    )
    return loops.fori_loop(jnp.int32(0), jnp.int32(math.ceil(n_trials / size)), store, blank)
