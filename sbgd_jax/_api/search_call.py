"""The one way from `global_minimize` and `least_squares` to the search and back."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from sbgd_jax._api.eager_search import Watch, search_eagerly
from sbgd_jax._api.reporting import Report, unused_row
from sbgd_jax._api.traced_search import search_traced
from sbgd_jax._arguments.checks import require, size
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._inputs import checks
from sbgd_jax._inputs.bounds import checked_bounds
from sbgd_jax._inputs.calling import as_tuple
from sbgd_jax._inputs.constraints import Constraint, checked_constraints
from sbgd_jax._inputs.entry import current_entry, entry_point
from sbgd_jax._inputs.fallback import Function, solved_faithfully
from sbgd_jax._inputs.integers import checked_integers, on_integers
from sbgd_jax._inputs.numpy_call import Role, any_wrong_jac, noise_in
from sbgd_jax._inputs.order import warn_if_order_matters
from sbgd_jax._inputs.posing import Criterion, pose
from sbgd_jax._inputs.problems import eager_problem
from sbgd_jax._inputs.region import spread_of_a_fit
from sbgd_jax._inputs.search import check_size, checked_starts, flat_task
from sbgd_jax._inputs.site import Hints
from sbgd_jax._runtime.arrays import is_concrete
from sbgd_jax._runtime.devices import chosen_devices, home_of, moved_to, platform_of
from sbgd_jax._runtime.programs import Static
from sbgd_jax._search import plan as planning
from sbgd_jax._search.state import NO_LIMIT, Task
from sbgd_jax._swarm.iteration import Limits
from sbgd_jax._swarm.objective import Cost

_SHORT_SEARCH = 20_000  # Evaluations. A limit that need not be reached promises no more.


class SearchOptions(NamedTuple):
    """As the user gave them. `global_minimize` describes them."""

    key: Any
    spread: Any = None
    bounds: Any = None
    args: Any = ()
    has_aux: bool = False
    max_evals: Any = None
    target: Any = None
    max_minima: int = 8
    exchange: bool = True
    max_seconds: Any = None
    callback: Any = None
    progress: Any = None
    starts: Any = None
    constraints: Any = ()
    integrality: Any = None
    devices: Any = None
    squares: bool = False  # Whether the function gives residuals.
    absolute_sigma: bool = False
    loss: Any = "linear"
    f_scale: Any = 1.0
    is_quick: bool = False  # Whether a NumPy function is taken to be a mere formula.
    marks: bool = True  # Whether a fit's covariance gets the marks of its standard errors.
    spends: bool = True  # Whether a limit is there to be reached.


class SearchCall(NamedTuple):
    """A call whose arguments have been checked."""

    objective: Criterion
    constraints: list[Constraint]
    layout: Layout
    hints: Hints
    options: SearchOptions

    @property
    def rules(self) -> list[Function]:
        """The functions of the constraints."""
        return [one.function for one in self.constraints]

    def with_rules(self, functions: list[Function]) -> "SearchCall":
        pairs = zip(self.constraints, functions, strict=True)
        return self._replace(constraints=[one._replace(function=f) for one, f in pairs])


def checked_call(fun: Callable[..., Any], x0: Any, options: SearchOptions) -> SearchCall:
    given, x0 = x0, as_floats(x0, "x0")
    layout, eager = Layout.of(x0, given=given), current_entry().eager
    spread = checks.spread(options.spread, layout)
    bounds = checked_bounds(options.bounds, layout, x0)
    if (integers := checked_integers(options.integrality, layout)) is not None:
        x0, bounds = on_integers(x0, bounds, layout, integers)
    if options.squares and spread is None:
        spread = spread_of_a_fit(x0, bounds)
    limits = checks.limits(0, options.max_evals, None, options.target)
    options = options._replace(
        key=checks.key(options.key),
        max_evals=limits.max_evals,
        target=limits.target,
        max_minima=size(options.max_minima, "max_minima"),
        max_seconds=checks.host_options(
            eager, options.max_seconds, options.callback, options.progress
        ),
        callback=checks.callback(options.callback),
        starts=checked_starts(options.starts, layout),
        devices=() if options.devices is None else chosen_devices(options.devices),
    )
    hints = Hints(x0, spread, bounds, integers)
    constraints = checked_constraints(options.constraints, layout)
    loss = checks.loss(options.loss, options.f_scale)
    objective = Criterion(fun, as_tuple(options.args), options.has_aux, options.squares, loss)
    return SearchCall(objective, constraints, layout, hints, options)


@entry_point()
def search(fun: Callable[..., Any], x0: Any, options: SearchOptions) -> Any:
    """Check the options, choose how to run the functions, and run."""
    began, call = time.perf_counter(), checked_call(fun, x0, options)
    objective, _, layout, hints, _ = call

    def solve(functions: list[Function]) -> Any:
        warn_if_order_matters(fun, objective.args, layout, hints, objective.name, objective.role)
        for own in functions:
            warn_if_order_matters(own.values, own.args, layout, hints, own.name, Role.CONSTRAINT)
        chosen = call.with_rules(functions)
        return _eagerly(chosen, began) if current_entry().eager else _traced(chosen)

    return solved_faithfully(solve, call.rules, layout, hints)


@entry_point()  # Of its own, so that it has only the NumPy calls of this attempt.
def _eagerly(call: SearchCall, began: float) -> Any:
    objective, constraints, layout, hints, options = call
    problem = eager_problem(objective, constraints, layout, hints, options.devices)
    shape, seconds = problem.shape, options.max_seconds
    # The step that the deadline interrupts, and then a fit's errors, have to end in time too.
    deadline = None if seconds is None else began + seconds - 2 * shape.dense_seconds
    watch = Watch(deadline, options.callback, options.progress)
    with jax.default_device(home_of((problem.data, hints.x0))):
        report, task = _prepared(call, shape, problem.cost, problem.by_differences, problem.width)
        return search_eagerly(problem, layout, report, task, options.key, watch)


def _traced(call: SearchCall) -> Any:
    objective, constraints, layout, hints, options = call
    inputs: Any = hints, options.starts, options.max_evals, options.target, options.key
    posed, shape, complete = pose(objective, constraints, layout, hints, inputs)
    by_differences = posed.traced.cost.differences > 0
    width = max(len(options.devices), 1)
    report, task = _prepared(call, shape, posed.cost, by_differences, width)
    any_wrong_jac(current_entry().calls)  # At the first guess, since no warning can come later.
    report = report._replace(precision=noise_in(current_entry().calls), devices=options.devices)
    inputs = complete(), hints.bounds, task, options.key
    return search_traced(*moved_to(options.devices, inputs), Static(report))


def _prepared(
    call: SearchCall, shape: planning.Shape, cost: Cost, by_differences: bool, width: int
) -> tuple[Report, Task]:
    """The plan of the search, and its arrays."""
    _, _, layout, hints, options = call
    max_evals, max_seconds = options.max_evals, options.max_seconds
    if len(options.devices) > 1 and cost.on_host:
        raise ValueError("devices is for JAX code. For NumPy code, use from_numpy(workers=).")
    check_size(shape, max_seconds)
    if max_evals is not None:
        price = f"a gradient by differences takes {1 + cost.differences} values"
        message = f"max_evals={{:.0f}} is too few: {price}."
        require(lambda most: most > cost.differences, message, max_evals)
    limited = max_evals is not None or max_seconds is not None
    budget = max_evals if is_concrete(max_evals) else None
    if budget is not None and not options.spends:
        budget = min(budget, _SHORT_SEARCH)
    plan = planning.choose(
        shape,
        cost,
        options.max_minima,
        by_differences=by_differences,
        bounded=hints.bounds is not None,
        integers=None if hints.integers is None else tuple(hints.integers.tolist()),
        budget=budget,
        seconds=max_seconds if options.spends else None,
        on_cpu=platform_of() == "cpu",
        eager=current_entry().eager,
        width=width,
        is_quick=options.is_quick,
        has_target=options.target is not None,
    )
    most = max_evals if limited else min(plan.most_evals, NO_LIMIT)
    limits = Limits(0, most, None, options.target)
    flags = limited and options.spends, options.exchange
    task = flat_task(layout, hints, options.starts, limits, shape.value_dtype, *flags)
    return Report(plan, unused_row(), bool(options.absolute_sigma), options.marks), task
