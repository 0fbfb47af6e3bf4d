"""A planned search, from its first turn to its result.

Under a trace it is one program, `search_whole`. An eager call is a `SearchJob`, whose turns run in
NumPy, so that only the user's functions are compiled. A long search of a cheap objective moves on
to compiled turns. Without a deadline, no clock decides when.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.bounds import Sides
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inference import information
from sbgd_jax._inference.conditions import End
from sbgd_jax._inference.constrained import attach_constrained
from sbgd_jax._inference.covariance import marked, uncertainty
from sbgd_jax._inference.implicit import attach_each, without_derivative
from sbgd_jax._local import verify
from sbgd_jax._local.geometry import pinned
from sbgd_jax._local.solver import Evaluation
from sbgd_jax._problem.host import HostProblem
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._problem.tracing import Trace, problem_of
from sbgd_jax._results.fit import FitResult, LikelihoodResult
from sbgd_jax._results.results import GlobalResult, Progress
from sbgd_jax._results.status import FAILURES, SUCCESSES, Status, decide, is_among
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array, Namespace, full_precision, numpy_rules, numpy_unless_jax
from sbgd_jax._runtime.chunks import planned_for_vmap
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import Devices
from sbgd_jax._runtime.draws import HostDraws
from sbgd_jax._runtime.driver import Cause, Pace, Update, Watch
from sbgd_jax._runtime.programs import Static, compile_aside
from sbgd_jax._search import compiled as compiled_loop
from sbgd_jax._search import loop
from sbgd_jax._search.loop import Found
from sbgd_jax._search.minima import ranked
from sbgd_jax._search.plan import SECONDS_TO_COMPILE, Plan
from sbgd_jax._search.state import NO_LIMIT, Search, Setup, Task

_FIRST_COMPILED_TURNS = 4
_LAST_TEST_SHARE = 0.1  # Of the time before a deadline.
# A callback is told of the first turns, and then whenever their count has grown by this part.
_REPORT_EVERY, _MOST_TURNS_UNSEEN = 16, 256

_Solved: TypeAlias = tuple[End, jax.Array, dict[str, Any]]  # With the status and `_fields`.


class SearchCall(NamedTuple):
    """All that a search's result depends on, besides its functions."""

    task: Task
    key: jax.Array
    layout: Layout
    plan: Static[Plan]
    details: dict[str, Array] | None  # Those of a fit's `Details` that are known beforehand.
    unused: Static[float]  # As `unused_row` gives it.
    limited: Static[bool]  # Whether the user has set a limit. If not, the plan sets one.


def unused_row() -> float:
    """What fills the rest of `minima`. With `debug_nans`, JAX would take NaN for a fault."""
    return math.inf if jax.config.jax_debug_nans else math.nan  # type: ignore[attr-defined]


def search_whole(
    call: SearchCall, traced: Trace, bounds: Sides | None, how: Static[tuple[float, Devices]]
) -> GlobalResult:
    """One loop, with derivatives of its solution. `how` has the problem's noise and devices."""
    (noise, devices), layout = how.value, call.layout
    whole = problem_of(traced, Domain(layout, bounds=bounds).box)
    problem = jax.lax.stop_gradient(
        dataclasses.replace(whole, box=None, noise=noise, devices=devices)
    )

    def planner(count: int) -> tuple[Callable[..., _Solved], int]:
        plan, side_by_side = call.plan.value.among(count)
        return lambda inputs: _solved(plan, *inputs), side_by_side

    end, status, rest = loops.varied(planned_for_vmap(planner)((call, problem)), whole.axes)
    x, fun, aux = _with_derivatives(call, whole, traced.objective, end, status)
    rest = without_derivative(rest, fun)
    return _result_of(call, aux, x=layout.unflatten(x), fun=fun, status=status, **rest)


@full_precision()  # An outer vmap traces this anew, and may do so after the call's `Context` ends.
def _solved(plan: Plan, call: SearchCall, problem: JaxProblem) -> _Solved:
    """A search with its errors, which under `vmap` need memory for each problem too."""
    task = call.task
    if not call.limited.value:
        most = jnp.int32(min(plan.most_evals, NO_LIMIT))
        task = task._replace(goal=task.goal._replace(max_evals=most))
    found = loops.varied(compiled_loop.solve(problem, plan, task, call.key), problem.axes)

    x, at, height, findings = jnp.asarray(found.x), None, found.values[0], found.findings
    if plan.shape.is_dense:
        at = (
            problem.faster(JaxProblem.derivatives_at)(x)
            if plan.shape.residuals
            else problem.values_at(x)
        )
        if problem.loss is not None:
            assert problem.residuals is not None
            at = at._replace(factor=problem.robust_factor(x))
            hidden = problem.loss.hides_points(problem.residuals(x)[0])
            findings = findings._replace(unresolved=hidden)
        height = _height(jnp, problem.value(x))
    with numpy_rules():
        if plan.is_likelihood:
            exact = partial(information.exact_hessian, problem, x)
            with loops.varying(problem.axes):
                at = problem.derivatives_at(x)
                at = information.with_information(problem, plan.shape, task.space, x, at, exact)
        fields = _fields(call, found, height, x, at, decide(findings), problem.noise)
    return End(x, height), fields.pop("status"), fields


def _with_derivatives(
    call: SearchCall, problem: JaxProblem, function: Partial, end: End, status: jax.Array
) -> tuple[jax.Array, jax.Array, Any]:
    """The flat x, the value and aux of a solution, as functions of the problem's data."""
    objective, integers = problem.objective_alone(), call.plan.value.integer_mask
    if integers is not None:
        objective = dataclasses.replace(objective, box=pinned(objective.box, integers, end.x))
    if problem.constraints is None:
        rows = (jnp.asarray(leaf)[None] for leaf in (*end, status))
        x, fun, aux = jax.tree.map(lambda leaf: leaf[0], attach_each(objective, function, *rows))
    else:
        # From a point that is no minimum yet, nothing tells which constraints will hold it.
        at_rest = is_among(status, (*SUCCESSES, Status.UNTESTED))
        rules = problem.constraints, problem.with_constraint_jacobian
        x, fun, aux = attach_constrained(objective, function, *rules, end, at_rest, call.task.space)
    # Even where the other coordinates have no derivative, that of an integer is 0.
    return x if integers is None else jnp.where(integers, end.x, x), fun, aux


class SearchJob:
    """The `Job` of an eager search. Its state is always whole, so little is lost if it stops."""

    def __init__(
        self, call: SearchCall, problem: HostProblem, context: Context, watch: Watch
    ) -> None:
        goal, self._plan = call.task.goal, call.plan.value
        total = int(goal.max_evals) if goal.spends and goal.max_evals < NO_LIMIT else None
        counts = ", {n:,}" if total is None else " |{bar}| {n:,} of {total:,}"
        self.bar = {"total": total, "bar_format": "{desc}" + counts + " values [{elapsed}]"}
        self._calls_for_jac = problem.calls_to_check_jac(int(goal.max_evals))
        if goal.max_evals < NO_LIMIT:
            goal = goal._replace(max_evals=goal.max_evals - np.int32(self._calls_for_jac))
        self._call = call._replace(task=call.task._replace(goal=goal))
        self._problem, self._context, self._watch = problem, context, watch
        self._setup = Setup(self._plan, *self._call.task, problem, HostDraws(call.key))
        with np.errstate(all="ignore"):
            self._search = loop.begin(self._setup)
        # NumPy widens some numbers as it goes, and a compiled loop needs them as they began.
        self._dtypes = jax.tree.map(
            lambda leaf: jax.dtypes.canonicalize_dtype(leaf.dtype), self._search
        )
        self._next_report = 1 if watch.callback else NO_LIMIT  # The turn at which it is called.
        self._first_look: tuple[float, int] | None = None  # The time and the turn of `_hurry`.
        self._next_test = math.inf  # The seconds that may be left when `_hurry` asks for a test.

    @property
    def seconds_to_end(self) -> float:
        plan = self._plan
        of_hessian = plan.is_likelihood * information.USUAL_GRADIENTS * plan.shape.dim
        return self._problem.seconds_to_end(gradients=plan.is_fit + of_hessian)

    def updates(self) -> Generator[Update, None, None]:
        problem, (space, goal) = self._problem, self._call.task
        has_deadline = self._watch.deadline < math.inf
        if problem.calls:
            if has_deadline:  # However soon that is, there should be an answer.
                problem.values(space.x0[None], np.ones(1, bool))
                yield Update(0, has_answer=False)
            problem.check_calls(int(goal.max_evals))
            self._credit()
        self._take(loop.try_starts)
        yield self._update()

        turns, compile_at = loop.turns_of(self._plan), self._plan.compile_at
        pace, program = Pace(self._context, _FIRST_COMPILED_TURNS), None
        if has_deadline and compile_at < math.inf:  # An earlier call may have compiled the loop.
            program = compile_aside(_compiled_turns, *self._inputs(0), start=False)
        while self._search.agenda.phase != loop.DONE:
            turn = int(self._search.turns)
            if program is None and turn >= compile_at:
                worth_it = self._watch.deadline - time.perf_counter() > SECONDS_TO_COMPILE
                program = compile_aside(_compiled_turns, *self._inputs(0), start=worth_it)
                compile_at = math.inf
            if program is not None and program.ready():
                last = min(turn + pace.start(), self._next_report)
                self._search = jax.device_get(program.bind()(*self._inputs(last)))
                pace.took(int(self._search.turns) - turn)
            elif program is not None and not has_deadline:
                program.wait()
            else:
                self._take(turns[int(self._search.agenda.phase)])
            yield self._update()
            if has_deadline and self._plan.verifies and self._search.turns > 0:
                self._hurry()

    def _take(self, turn: Callable[[Setup, Search], Search]) -> None:
        with np.errstate(all="ignore"):
            self._search = turn(self._setup, self._search)
        self._problem.forget_recent()

    def _inputs(self, last: int) -> tuple[Any, ...]:
        assert self._problem.compiled is not None
        search = jax.tree.map(np.asarray, self._search, self._dtypes)
        call = self._call
        return self._problem.compiled.trace, call.plan, call.task, call.key, search, np.int32(last)

    def _update(self) -> Update:
        """The callback is told at fixed turns, so that the clock does not decide what it sees."""
        search, progress = self._search, None
        (x, value, violation), turn, nfev = search.best, int(search.turns), int(search.nfev)
        if turn >= self._next_report:
            self._next_report = turn + min(1 + turn // _REPORT_EVERY, _MOST_TURNS_UNSEEN)
            fun = math.inf if violation else float(value)
            progress = Progress(0, turn, nfev, self._call.layout.unflatten(x), fun)
        words = "none feasible" if 0 < violation < math.inf else f"best {value:.8g}"
        return Update(nfev, words, progress, has_answer=turn > 0)

    def _hurry(self) -> None:
        """As the deadline comes near, have the search test its best point while there is time."""
        now, turn, agenda = time.perf_counter(), int(self._search.turns), self._search.agenda
        began, first = self._first_look = self._first_look or (now, turn)
        whole, left = self._context.deadline - began, self._context.deadline - now
        # The test gets a share of the time, or more if the turns are slow.
        each = (now - began) / max(turn - first, 1)
        needed = max(_LAST_TEST_SHARE * whole, each * 2 * verify.usual_length(self._plan.shape.dim))
        if left <= min(needed, whole / 2, self._next_test) and not agenda.hurried:
            self._next_test = left / 2
            self._search = self._search._replace(agenda=agenda._replace(hurried=np.True_))

    def _credit(self) -> None:
        """Take in the best point and the count of the calls that no whole turn has reported."""
        search = self._search
        with np.errstate(all="ignore"):
            for batch in self._problem.recent:
                search = search.offered(ranked(*batch))
        self._search = search._replace(nfev=search.nfev + self._problem.recent_calls)
        self._problem.forget_recent()

    def result(self, cause: Cause, thorough: bool) -> GlobalResult:
        self._problem.report_errors()
        result = self._result(cause, thorough)
        if int(result.status) == Status.PRECISION:
            self._context.warn("precision", result.message)
        return result

    def interrupted(self, thorough: bool) -> GlobalResult:
        return self._result("stopped", thorough)

    def _exact_hessian(self, x: np.ndarray, multipliers: Array) -> np.ndarray | None:
        """None unless JAX has one without NaN, which differences may well avoid."""
        compiled = self._problem.compiled
        if compiled is None or self._problem.calls:
            return None
        hessian = compiled.outputs(Partial(_hessian_of, compiled.trace, multipliers), x)
        return None if hessian is None or np.isnan(hessian).any() else np.asarray(hessian)

    def _result(self, cause: Cause, thorough: bool) -> GlobalResult:
        """Unless it is `thorough`, no jac is checked and a fit has no errors."""
        self._credit()
        problem, call = self._problem, self._call
        with np.errstate(all="ignore"):
            found = loop.conclude(self._plan, call.task, self._search)
            findings = found.findings._replace(**{cause: True} if cause else {})
            if thorough and not findings.not_finite and problem.calls:
                wrong = problem.has_wrong_jac(found.x, self._calls_for_jac)
                findings = findings._replace(bad_gradient=findings.bad_gradient | wrong)
                # Not in place, since the counts that a compiled loop returns are read-only.
                found.counts["nfev"] = found.counts["nfev"] + problem.recent_calls
            try:
                at, aux = problem.at_solution(found.x, thorough and self._plan.is_fit)
                if at and thorough and self._plan.is_likelihood and not findings.not_finite:
                    exact = partial(self._exact_hessian, found.x)
                    at = information.with_information(
                        problem, problem.shape, call.task.space, found.x, at, exact
                    )
            except Exception:
                if thorough or cause != "stopped":
                    raise
                at = aux = None  # The function no longer runs, and its best point is still known.
            fun = found.values[0] if at is None else _height(np, at.value)
            if problem.loss is not None and aux is not None:
                leaves = jax.tree.leaves(aux[0])
                sizes = np.concatenate([abs(np.asarray(r)).ravel() for r in leaves])
                findings = findings._replace(unresolved=problem.loss.hides_points(sizes))
            fields = {"x": call.layout.unflatten(found.x), "fun": fun}
            fields |= _fields(call, found, fun, found.x, at, decide(findings), problem.noise)
            if at is None and self._plan.shape.constraints:
                fields["maxcv"] = self._search.best.violation
        return _result_of(call, aux, **jax.device_put(fields))


def _compiled_turns(
    traced: Trace, plan: Static[Plan], task: Task, key: jax.Array, search: Search, last: jax.Array
) -> Search:
    return compiled_loop.run_until(problem_of(traced), plan.value, task, key, search, last)


def _hessian_of(traced: Trace, multipliers: Array, x: jax.Array) -> jax.Array | None:
    with numpy_rules():
        return information.exact_hessian(problem_of(traced), x, multipliers)


# The result, in NumPy or traced.


def _fields(
    call: SearchCall,
    found: Found,
    fun: Array,
    x: Array,
    at: Evaluation | None,
    status: Array,
    noise: float,
) -> dict[str, Any]:
    """Those that have no derivative. `at` is the evaluation at x, if the problem is dense."""
    xp, values = numpy_unless_jax(found), found.values
    # The search's values are good to their rounding, and `fun` is exact.
    exact = xp.where(values <= values[0], fun, xp.maximum(values, fun))
    values = xp.where(values < math.inf, exact, values)
    counts = {**found.counts, "n_minima": (values < math.inf).sum()}
    minima = xp.where(values[:, None] < math.inf, found.minima, call.unused.value)
    rows = None if at is None else at.constraints
    return {
        "status": status,
        "success": is_among(status, SUCCESSES),
        "minima": call.layout.unflatten(minima),
        "minima_fun": values,
        "maxcv": xp.zeros((), x.dtype) if rows is None else rows.violations.max(),
        **{name: count.astype(np.int32) for name, count in counts.items()},
        **(_errors(call, x, at, status, noise) if call.plan.value.is_fit else {}),
    }


def _errors(
    call: SearchCall, x: Array, at: Evaluation | None, status: Array, noise: float
) -> dict[str, Any]:
    """The fields that a fit adds, and its status with those."""
    xp, plan, layout, unused = numpy_unless_jax(x), call.plan.value, call.layout, call.unused.value
    shape, space, given = plan.shape, call.task.space, call.details
    failed = is_among(status, FAILURES)
    assert given is not None
    if at is None or at.factor is None:  # There was no time for derivatives.
        identity = xp.eye(shape.dim, shape.dim + 1, dtype=x.dtype)
        at, failed = Evaluation(x[0] * 0, gradient=0 * x, factor=identity), xp.asarray(True)
    noise = max(noise, float(np.finfo(float).eps)) * (plan.differences > 0)
    noise = information.resolution(x) if plan.is_likelihood else noise
    errors = uncertainty(space, x, at, given["n_points"], given["absolute"], float(noise), unused)
    is_too_fine = errors.too_fine & (status == int(Status.CONVERGED))
    flags = dataclasses.replace(layout, dtypes=(np.dtype(bool),) * len(layout.dtypes))
    lower, upper = space.box or (xp.full_like(x, -np.inf), xp.full_like(x, np.inf))
    integers = xp.zeros(shape.dim, bool) if space.integers is None else space.integers
    found = {"root": xp.where(failed, unused, errors.root), "n_parameters": errors.n_free}
    return {
        "status": xp.where(is_too_fine, np.int32(Status.PRECISION), status),
        "covariance": xp.where(failed, unused, marked(errors.covariance, errors.stderr, unused)),
        "stderr": layout.unflatten(xp.where(failed, unused, errors.stderr)),
        "determined": flags.unflatten(errors.determined & ~failed),
        "at_bound": flags.unflatten(errors.at_bound),
        "_details": {**given, **found, "lower": lower, "upper": upper, "integers": integers},
        **({"dof": errors.dof} if shape.residuals else {}),
    }


def _result_of(call: SearchCall, aux: Any, **fields: Any) -> GlobalResult:
    plan = call.plan.value
    if plan.shape.residuals:
        residuals, aux = aux or (None, None)
        return FitResult(**fields, residuals=residuals, aux=aux)
    return (LikelihoodResult if plan.is_fit else GlobalResult)(**fields, aux=aux)


def _height(xp: Namespace, value: Array) -> Array:
    """A value that is not finite ranks last."""
    return xp.where(xp.isfinite(value), value, xp.inf)
