"""A checked call of the swarms, as compiled programs.

Under a trace it is one program, `run_whole`. An eager call is a `SwarmJob`, which runs the same
stages as programs of their own, so that the host can show progress, stop them, and test the ends
in NumPy. The batches are the same either way, and so are the numbers.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbgd_jax._arguments.checks import Limits
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inference.implicit import attach_each, without_derivative
from sbgd_jax._local import verify
from sbgd_jax._local.geometry import Box
from sbgd_jax._local.inverse_hessian import DENSE_UP_TO
from sbgd_jax._local.solver import GOING
from sbgd_jax._problem.host import CompiledFunctions, HostProblem
from sbgd_jax._problem.numpy.calls import NumpyCall
from sbgd_jax._problem.problem import JaxProblem, is_one_by_one
from sbgd_jax._problem.tracing import Trace, problem_of, with_trial_data
from sbgd_jax._results.results import Result
from sbgd_jax._results.status import SUCCESSES, Status, is_among
from sbgd_jax._results.swarm import History, Swarm
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array, like
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import on_each
from sbgd_jax._runtime.driver import Cause, Pace, Update
from sbgd_jax._runtime.programs import Static, compile_aside, compiled
from sbgd_jax._swarm import ending
from sbgd_jax._swarm.ending import Candidates, TestResult, TestSetup
from sbgd_jax._swarm.engine import schedule, stages, trials
from sbgd_jax._swarm.engine.stages import Batch
from sbgd_jax._swarm.engine.task import Ends, Starts, SwarmPlan, SwarmTask, shared, stepper_of
from sbgd_jax._swarm.iteration import new_swarm
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import running

_BAR = "{desc}{percentage:3.0f}%|{bar}| {n:,} of {total:,} trials [{elapsed}<{remaining}]"
# Work is counted in additions, as in `Cost`. Unoptimized code compiles in half the time.
_MOST_UNOPTIMIZED_START, _MOST_UNOPTIMIZED_END = 2e7, 2e4
# For one value at each agent of a brief call. Unoptimized, a usual run of that takes about 30 ms.
_MOST_BRIEF_WORK, _MOST_BRIEF_STEPS = 60_000, 1000
# The seconds that a turn of the test takes in NumPy: once, and for each trial's coordinate, entry
# of the quasi-Newton matrix, addition in the objective, and call of a program of its own.
_TURN, _COORDINATE, _ENTRY, _ADDITION, _CALL = 5e-4, 4e-7, 2e-8, 1e-9, 1e-4
_SECONDS_TO_COMPILE_TEST = 2
MOST_TURNS_ALONE = 1000  # The rest of a longer test is worth its compilation.
# The objective gets the test's points in parts of one size, so that little of a batch is padding.
_LEAST_WORK_IN_A_PART, _MOST_PARTS = 150_000, 16


class SwarmCall(NamedTuple):
    """All that a call's result depends on."""

    trace: Trace
    domain: Domain
    starts: Starts
    method: Method  # In a sweep, some of its numbers have the grid's shape.
    limits: Limits
    trial_data: list[Array]  # The arrays of `trial_args`, with a row for each start.
    plan: Static[SwarmPlan]


def run_whole(call: SwarmCall) -> Result:
    """All trials, with no return to the host."""
    objective, task = _task_of(call)
    ends = loops.varied(trials.solve(task, call.plan.value), objective.axes)
    return _shaped(_result_of(call, objective, ends, jnp.arange(len(ends[0][1]))), call.plan.value)


class SwarmJob:
    """The `Job` of an eager call. It takes one batch of trials after another through the stages."""

    seconds_to_end = 0.0

    def __init__(
        self, call: SwarmCall, context: Context, direct: NumpyCall | None, title: str
    ) -> None:
        """`direct` is the call of the objective, if that is a NumPy function."""
        self._title = title  # It stands before the bar.
        self._call, self._context, self._direct = jax.device_put(call), context, direct
        self._plan, self._is_brief = call.plan.value, _is_brief(call)
        self._at_once = _batch_size(call) * max(len(self._plan.devices), 1)
        self.bar = {"total": self._plan.n_trials, "bar_format": _BAR, "smoothing": 0.05}
        self._parts: list[Result] = []  # Those of the batches that are done.
        self._batch: Batch | None = None  # The one that is under way.
        self._conclude: Callable[[Batch], Result] | None = None

    def updates(self) -> Generator[Update, None, None]:
        call, plan, bind = self._call, self._plan, self._context.bind
        cost, dim, zero = call.trace.cost, call.domain.layout.dim, np.int32(0)
        load = schedule.Load(_batch_size(call), plan.n_agents, dim, plan.state_size)
        pace = Pace(self._context, schedule.turns_in_a_second(plan.schedule, cost, load))

        is_small = plan.n_trials * plan.n_agents * cost.of_an_agent(dim) <= _MOST_UNOPTIMIZED_START
        beginning = compile_aside(_begin, call, zero, effort=0 if is_small else None)
        # Each program is traced while the last one compiles, which needs only the types of a batch.
        # But only a real batch shows where the arrays lie, if the call has chosen its devices.
        if plan.devices or any(leaf.committed for leaf in jax.tree.leaves(call)):
            self._batch = bind(beginning, call)(zero)
        example = self._batch or beginning.outputs
        advancing = compile_aside(
            _advance, call, example, zero, effort=0 if self._is_brief else None
        )
        self._conclude = self._concluder(example)
        for first in range(0, plan.n_trials, self._at_once):
            self._batch = self._batch or bind(beginning, call)(np.int32(first))
            advance, left = bind(advancing, call), self._at_once
            while left:
                self._batch, counts = advance(self._batch, np.int32(pace.start()))
                if left := int(np.sum(jax.device_get(counts))):
                    pace.took(pace.turns)
                yield Update(min(first + self._at_once, plan.n_trials) - left, self._title)
            self._parts, self._batch = [*self._parts, self._conclude(self._batch)], None

    def result(self, cause: Cause, thorough: bool) -> Result:
        return jax.block_until_ready(
            _joined(self._parts, Static((self._plan, self._plan.n_trials)))
        )

    def interrupted(self, thorough: bool) -> Result | None:
        """The trials before the first that was cut short, or a single swarm as it stands."""
        plan, parts = self._plan, self._parts
        if self._batch is not None and self._conclude is not None:
            parts = [*parts, self._conclude(self._batch)]
        if not parts:
            return None
        stopped = np.concatenate([part.status for part in parts])[: plan.n_trials] == Status.STOPPED
        count = int(np.append(stopped, True).argmax()) if plan.batched else 1
        return _joined(parts, Static((plan, count - count % math.prod(plan.grid))))

    def _concluder(self, example: Batch) -> Callable[[Batch], Result]:
        """The last stage, for batches like this one. Its programs begin to compile now."""
        call, plan, bind = self._call, self._plan, self._context.bind
        work = call.trace.cost.work + 10 * min(call.domain.layout.dim, DENSE_UP_TO) ** 2 + 1000
        effort = int(not self._is_brief and plan.n_trials * work > _MOST_UNOPTIMIZED_END)
        # A finish can take many turns, which only a brief call can afford in NumPy.
        if not (plan.verifies and (self._is_brief if plan.finishes else _is_sooner_in_numpy(call))):
            compiled_test = compile_aside(_conclude, call, example, None, effort=effort)
            return lambda batch: bind(compiled_test, call)(batch)

        asking = compile_aside(_candidates, call, example, effort=0)
        test = _TestInNumpy(call, self._context, self._direct, self._at_once)
        blank = ending.blank_result(asking.outputs)
        concluding = compile_aside(_conclude, call, example, blank, effort=effort)
        return lambda batch: bind(concluding, call)(batch, test(bind(asking, call)(batch)))


class _TestInNumpy:
    """The test of a batch's ends on the host. Only the objective is compiled for it."""

    def __init__(
        self, call: SwarmCall, context: Context, direct: NumpyCall | None, size: int
    ) -> None:
        self._call, self._context, layout = call, context, call.domain.layout
        self._box = jax.device_get(call.domain).box
        self._part = max(int(_LEAST_WORK_IN_A_PART / call.trace.cost.of_an_agent(layout.dim)), 1)
        self._part = schedule.evenly(size, max(self._part, size // _MOST_PARTS))
        if direct is not None:
            self._problem = HostProblem(layout, None, [direct], direct)
        else:
            compiled = CompiledFunctions(call.trace, context)
            compiled.compile(
                np.zeros((self._part, layout.dim), layout.dtype), with_derivatives=True
            )
            self._problem = HostProblem(layout, compiled, [])

    def __call__(self, candidates: Candidates) -> TestResult:
        how = stages.scrutiny_of(self._call.method, self._call.starts, self._call.plan.value)
        with np.errstate(all="ignore"):
            setup = ending.setup_of(jax.tree.map(np.asarray, candidates), how)
            return ending.run_in_numpy(self._evaluate, self._box, setup, self._alone)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, found = np.atleast_2d(x), []
        for first in range(0, len(points), self._part):
            rows = np.arange(first, first + self._part)
            found.append(
                self._problem.derivatives(points.take(rows, 0, mode="clip"), rows < len(points))
            )
        self._problem.forget_recent()
        real = slice(len(x)) if x.ndim > 1 else 0
        values, gradients = [part.value for part in found], [part.gradient for part in found]
        return np.concatenate(values)[real], np.concatenate(gradients)[real]

    def _alone(self, setup: TestSetup, test: verify.Test) -> verify.Test:
        def goes_on(test: verify.Test) -> Array:
            return setup.goes_on(test) & (test.turns < MOST_TURNS_ALONE)

        test = verify.run(self._evaluate, setup.standard, self._box, test, goes_on)
        if test.ending != GOING or not setup.goes_on(test):
            return test
        inputs = self._call.trace, self._box, setup, jax.tree.map(np.asarray, test)
        rest = compile_aside(_rest_of_test, *inputs, effort=1)
        return jax.device_get(self._context.bind(rest, *inputs)())


def _is_brief(call: SwarmCall) -> bool:
    """Whether it is one small swarm, whose caller waits for nothing but the compiler."""
    plan, cost = call.plan.value, call.trace.cost
    work = plan.n_agents * cost.of_an_agent(call.domain.layout.dim)
    closed = not (plan.report or plan.devices or cost.may_raise or cost.on_host or cost.loops)
    small = work <= _MOST_BRIEF_WORK and call.limits.max_steps <= _MOST_BRIEF_STEPS
    return closed and small and plan.n_trials == 1 and plan.unsharded and plan.schedule.on_cpu


def _is_sooner_in_numpy(call: SwarmCall) -> bool:
    """Whether testing the ends there takes less time than compiling the test would."""
    plan, cost, dim = call.plan.value, call.trace.cost, call.domain.layout.dim
    if cost.may_raise or call.trial_data or not plan.unsharded:
        return False
    each = _COORDINATE * (dim + 2) + _ENTRY * dim * min(dim, DENSE_UP_TO)
    each += _CALL if is_one_by_one(cost) else _ADDITION * cost.work
    batches = math.ceil(trials.share_of(plan) / _batch_size(call))
    return (
        verify.usual_length(dim) * (batches * _TURN + plan.n_trials * each)
        < _SECONDS_TO_COMPILE_TEST
    )


def _batch_size(call: SwarmCall) -> int:
    """How many trials each device has under way at a time."""
    plan = call.plan.value
    return trials.size_of(plan, call.trace.cost, call.domain.layout.dim, trials.share_of(plan))


# The programs of a job.


def _begin(call: SwarmCall, first: jax.Array) -> Batch:
    plan, size = call.plan.value, _batch_size(call)

    def begin(place: jax.Array, inputs: tuple[SwarmTask, jax.Array]) -> Batch:
        return trials.begin(inputs[0], plan, inputs[1] + place * size, size)

    return on_each(plan.devices, begin, (_task_of(call)[1], first))


def _advance(call: SwarmCall, batch: Batch, turns: jax.Array) -> tuple[Batch, jax.Array]:
    """This also counts the trials that still run on each device."""

    def advance(
        _: jax.Array, inputs: tuple[SwarmTask, jax.Array], batch: Batch
    ) -> tuple[Batch, jax.Array]:
        batch = trials.advance(inputs[0], call.plan.value, batch, inputs[1])
        return batch, jnp.sum(running(batch.swarms), keepdims=True)

    return on_each(call.plan.value.devices, advance, (_task_of(call)[1], turns), batch)


def _candidates(call: SwarmCall, batch: Batch) -> Candidates:
    def of_share(_: jax.Array, task: SwarmTask, batch: Batch) -> Candidates:
        return stages.candidates_of(task, call.plan.value, batch)

    return on_each(call.plan.value.devices, of_share, _task_of(call)[1], batch)


def _conclude(call: SwarmCall, batch: Batch, tests: TestResult | None) -> Result:
    plan, (objective, task) = call.plan.value, _task_of(call)

    def conclude(_: jax.Array, task: SwarmTask, *share: Any) -> Ends:
        return trials.conclude(task, plan, *share)

    return _result_of(
        call, objective, on_each(plan.devices, conclude, task, batch, tests), batch.trials
    )


def _rest_of_test(traced: Trace, box: Box, setup: TestSetup, test: verify.Test) -> verify.Test:
    evaluate = problem_of(traced).value_and_gradient
    return verify.run(evaluate, setup.standard, box, like(test, setup.begin()), setup.goes_on)


@compiled
def _joined(parts: list[Result], static: Static[tuple[SwarmPlan, int]]) -> Result:
    plan, n_trials = static.value
    return _shaped(jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:n_trials], *parts), plan)


# From users' pytrees to the engine's flat arrays, and back.


def _task_of(call: SwarmCall) -> tuple[JaxProblem, SwarmTask]:
    """The objective that carries the derivatives by the user's data, and the engine's input."""
    plan, limits, objective = call.plan.value, call.limits, problem_of(call.trace, call.domain.box)

    def for_each_trial(number: ArrayLike) -> jax.Array:
        values = jnp.asarray(number, objective.layout.dtype)
        return (
            jnp.tile(values.ravel(), plan.n_trials // values.size) if values.ndim else values[None]
        )

    counts = shared(limits._replace(target=None, goal=None), jnp.int32)
    method, hyperparams = jax.tree.map(for_each_trial, (call.method, call.starts.hyperparams))
    task = SwarmTask(
        with_trial_data(shared(objective), call.trial_data),
        method,
        counts._replace(
            target=shared(limits.target, objective.shape.value_dtype), goal=limits.goal
        ),
        _flat_starts(call, objective)._replace(hyperparams=hyperparams),
    )
    return objective, jax.lax.stop_gradient(task)


def _flat_starts(call: SwarmCall, objective: JaxProblem) -> Starts:
    """The starts as flat arrays, with a leading axis of trials."""
    given, plan, layout = call.starts, call.plan.value, objective.layout
    places, points = jnp.arange(plan.n_trials, dtype=jnp.int32), math.prod(plan.grid)
    number = jnp.asarray(given.number, jnp.int32) + places // points
    label = number + places % points * (plan.n_trials // points)
    starts = Starts(number, None if given.key is None else given.key[None], label=label)
    if plan.from_guess:
        centre, low, high = call.domain.start_region()
        return starts._replace(region=(low[None], high[None]), positions=centre[None, None])
    if given.region is not None:
        return starts._replace(region=tuple(layout.flatten(side)[None] for side in given.region))
    positions, swarm = given.positions, given.swarm
    if not plan.batched:
        positions, swarm = shared((positions, swarm))
    if swarm is None:
        return starts._replace(positions=layout.flatten(positions))
    return starts._replace(swarm=_flat_swarm(swarm, layout, call.method, objective))


def _flat_swarm(swarms: Swarm, layout: Layout, method: Method, objective: JaxProblem) -> Swarm:
    """A batch of states in the engine's form, if they were made by a method of this kind."""
    swarms = swarms.replace(positions=layout.flatten(swarms.positions))
    wanted = jax.eval_shape(
        lambda x: new_swarm(stepper_of(method, objective), objective, x), swarms.positions[0]
    )
    if len({jax.tree.structure(wanted), jax.tree.structure(swarms)}) > 1:
        raise ValueError(
            "The state was made with another kind of method: pass the same method as to init, or "
            "start afresh from state.positions. Or it was restored without a template, which loses "
            "the types of an optax state: restore it into the result of init."
        )
    return jax.tree.map(
        lambda leaf, like: leaf if leaf.dtype == like.dtype else leaf.astype(like.dtype),
        swarms,
        wanted,
    )


def _result_of(call: SwarmCall, objective: JaxProblem, ends: Ends, trials: jax.Array) -> Result:
    """The result of these trials, with one leading axis."""
    (best, swarm, history), layout = ends, objective.layout
    own = [leaf[trials // math.prod(call.plan.value.grid)] for leaf in call.trial_data]
    x, fun, aux = attach_each(objective, call.trace.objective, *best, swarm.status, trial_data=own)
    status, counts = swarm.status, (swarm.nit, swarm.nfev, swarm.njev)
    swarm, history = without_derivative((swarm, history), fun)
    kept = None
    if call.plan.value.keep_swarm:
        kept = swarm.replace(positions=layout.unflatten(swarm.positions))
    if isinstance(history, History):
        path, positions = map(layout.unflatten, (history.x, history.positions))
        history = history._replace(x=path, positions=positions)
    success = is_among(status, SUCCESSES)
    return Result(layout.unflatten(x), fun, success, status, *counts, aux, kept, history)


def _shaped(result: Result, plan: SwarmPlan) -> Result:
    """With the leading axes that the user expects: none, the trials, or a grid's and the trials."""

    def shape(leaf: jax.Array) -> jax.Array:
        rows = leaf.reshape(len(leaf) // math.prod(plan.grid), *plan.grid, *leaf.shape[1:])
        return jnp.moveaxis(rows, 0, len(plan.grid)) if plan.batched else leaf[0]

    return jax.tree.map(shape, result)
