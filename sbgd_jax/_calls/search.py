"""The one way from `global_minimize` and the fits to the search: check, pose, plan, and run."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.checks import (
    checked_callback,
    checked_flag,
    checked_host_options,
    checked_key,
    checked_limits,
    require,
    size,
)
from sbgd_jax._arguments.constraints import checked_constraints
from sbgd_jax._arguments.domain import Domain, checked_domain, checked_starts, spread_of_a_fit
from sbgd_jax._arguments.functions import Function, Role, loss_code
from sbgd_jax._arguments.points import Layout
from sbgd_jax._calls.search_job import SearchCall, SearchJob, search_whole, unused_row
from sbgd_jax._local.geometry import Box
from sbgd_jax._local.loss import Loss
from sbgd_jax._problem.audits.arguments import warn_of_arguments
from sbgd_jax._problem.audits.traces import solved_faithfully
from sbgd_jax._problem.computation import Cost
from sbgd_jax._problem.host import HostProblem
from sbgd_jax._problem.numpy.calls import any_wrong_jac, noise_in
from sbgd_jax._problem.problem import Shape
from sbgd_jax._problem.tracing import Trace, problem_of, trace
from sbgd_jax._results.results import GlobalResult, Progress
from sbgd_jax._runtime.arrays import Array, as_constant, is_concrete, numpy_unless_jax
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import chosen_devices, home_of, moved_to, platform_of
from sbgd_jax._runtime.draws import hashed
from sbgd_jax._runtime.driver import Watch, drive
from sbgd_jax._runtime.programs import Static
from sbgd_jax._search import plan as planning
from sbgd_jax._search.space import new_space, spans_decades
from sbgd_jax._search.state import NO_LIMIT, Goal, Task

_SHORT_SEARCH = 20_000  # Evaluations. A limit that need not be reached promises no more.


class SearchOptions(NamedTuple):
    """The options as the user gave them. `global_minimize` and `least_squares` describe them."""

    key: Array = 0
    spread: Any = None
    bounds: Any = None
    max_evals: Array = None
    target: Array = None
    max_minima: int = 8
    exchange: bool = True
    max_seconds: float | None = None
    callback: Callable[[Progress], object] | None = None
    progress: bool | None = None
    starts: Any = None
    constraints: Any = ()
    integrality: Any = None
    devices: Any = None
    verify: bool = True
    local: bool = False
    absolute_sigma: bool = False
    # The entry points set these.
    is_quick: bool = False  # Whether a NumPy function is taken to be a mere formula.
    spends: bool = True  # Whether a limit is there to be reached.
    is_likelihood: bool = False  # Whether the objective is minus a log-likelihood,
    n_points: Array = 0  # and the count of its data, if that is known.


class Searched(NamedTuple):
    """What a search gives its entry point."""

    result: Any  # A `GlobalResult`, a `FitResult` or a `LikelihoodResult`.
    objective: Function  # As it has run: in JAX, or in NumPy.

    @property
    def x(self) -> ArrayTree:
        return self.result.x


def search(context: Context, objective: Function, x0: Any, options: SearchOptions) -> Searched:
    began = time.perf_counter()
    domain = checked_domain(context, x0, options.spread, options.bounds, options.integrality)
    if (objective.role is Role.RESIDUALS or options.is_likelihood) and domain.spread is None:
        domain = domain._replace(spread=spread_of_a_fit(domain.x0, domain.bounds))
    functions = [objective, *checked_constraints(options.constraints, domain.layout, context)]
    options = _checked_options(context, options, domain.layout)

    def solve(chosen: list[Function]) -> Searched:
        warn_of_arguments(chosen, domain, context)
        if context.eager:
            return Searched(_eagerly(context, chosen, domain, options, began), chosen[0])
        return Searched(_under_trace(context, chosen, domain, options), chosen[0])

    return solved_faithfully(solve, functions, domain, context)


def _checked_options(context: Context, given: SearchOptions, layout: Layout) -> SearchOptions:
    limits = checked_limits(0, given.max_evals, None, given.target)
    return given._replace(
        key=checked_key(given.key),
        max_evals=limits.max_evals,
        target=limits.target,
        max_minima=size(given.max_minima, "max_minima"),
        max_seconds=checked_host_options(
            context.eager, given.max_seconds, given.callback, given.progress
        ),
        callback=checked_callback(given.callback),
        starts=checked_starts(given.starts, layout),
        devices=() if given.devices is None else chosen_devices(given.devices),
        verify=checked_flag(given.verify, "verify"),
        local=checked_flag(given.local, "local"),
        spends=given.spends and not given.local,
    )


def _eagerly(
    context: Context,
    functions: list[Function],
    domain: Domain,
    options: SearchOptions,
    began: float,
) -> GlobalResult:
    problem = HostProblem.of(functions, domain, context, options.devices)
    # The step that the deadline interrupts, and then a fit's errors, have to end in time too.
    seconds = (options.max_seconds or math.inf) - 2 * planning.dense_seconds(problem.shape)
    watch = Watch(options.progress, options.callback, began + seconds)
    traced = None if problem.compiled is None else problem.compiled.trace
    with jax.default_device(home_of((traced, domain.x0))):
        cost = _with_memory(problem.cost, traced)
        call = _planned(context, domain, options, problem.shape, problem.loss, cost, problem.width)
        return drive(SearchJob(call, problem, context, watch), context, watch)


def _under_trace(
    context: Context, functions: list[Function], domain: Domain, options: SearchOptions
) -> GlobalResult:
    inputs = domain, options.starts, options.max_evals, options.target, options.key
    traced, calls = trace(functions, domain, context, inputs)
    width = max(len(options.devices), 1)
    cost = _with_memory(traced.cost, traced)
    call = _planned(context, domain, options, traced.shape.value, traced.loss, cost, width)
    any_wrong_jac(calls)  # It is tried at the first guess, since no warning can come later.
    how = Static((noise_in(calls), options.devices))
    return context.run(search_whole, *moved_to(options.devices, (call, traced, domain.bounds)), how)


def _with_memory(cost: Cost, traced: Trace | None) -> Cost:
    """An accelerator's plan needs the memory of the derivatives, which takes a trace of them."""
    if traced is None or cost.on_host or platform_of() == "cpu":
        return cost
    return cost._replace(held_by_derivatives=problem_of(traced).cost.held_by_derivatives)


def _planned(
    context: Context,
    domain: Domain,
    options: SearchOptions,
    shape: Shape,
    loss: Loss | None,
    cost: Cost,
    width: int,
) -> SearchCall:
    """`width` counts the workers or the devices."""
    max_evals, max_seconds = options.max_evals, options.max_seconds
    if len(options.devices) > 1 and cost.on_host:
        raise ValueError("devices is for JAX code. For NumPy code, use from_numpy(workers=).")
    planning.check_size(shape, max_seconds, options.is_likelihood)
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
        bounded=domain.bounds is not None,
        integers=None if domain.integers is None else tuple(domain.integers.tolist()),
        budget=budget,
        seconds=max_seconds if options.spends else None,
        on_cpu=platform_of() == "cpu",
        eager=context.eager,
        width=width,
        is_quick=options.is_quick,
        has_target=options.target is not None,
        verifies=options.verify,
        explores=not options.local,
        is_fit=shape.residuals > 0 or options.is_likelihood,
        starts=1 + (0 if options.starts is None else len(jax.tree.leaves(options.starts)[0])),
    )
    most = max_evals if limited else min(plan.most_evals, NO_LIMIT)
    options = options._replace(max_evals=most, spends=limited and options.spends)
    task, unused = _task_of(domain, options, plan), Static(unused_row())
    key = options.key if options.starts is None else _salted(options.key, task.goal)
    details = _details_given(options, shape, loss) if plan.is_fit else None
    return SearchCall(task, key, domain.layout, Static(plan), details, unused, Static(limited))


def _details_given(options: SearchOptions, shape: Shape, loss: Loss | None) -> dict[str, Array]:
    """Those of a fit's `Details` that follow from its options."""
    n_points = options.n_points if options.is_likelihood else shape.residuals - shape.masked
    n_points, f_scale = as_constant(n_points), as_constant(1 if loss is None else loss.scale)
    return {
        "has_constraints": np.bool_(shape.constraints > 0),
        "n_points": n_points.astype(np.int32),
        "absolute": np.bool_(options.absolute_sigma or options.is_likelihood),
        "loss": np.int32(loss_code(loss)),
        "f_scale": f_scale.astype(shape.dtype),
    }


def _salted(key: jax.Array, goal: Goal) -> jax.Array:
    """A key that depends on the starts, so that a search which goes on draws new points."""
    xp, starts = numpy_unless_jax(goal), goal.starts[1:]
    usable = (np.arange(1, len(goal.starts), dtype=np.int32) < goal.n_starts)[:, None]
    with np.errstate(over="ignore"):
        bits = hashed(xp.where(usable, starts, 0).astype(np.float32).view(np.uint32))
    salted = jax.random.key_data(key) + bits.sum(dtype=np.uint32)
    return jax.random.wrap_key_data(salted, impl="threefry2x32")


def _task_of(domain: Domain, options: SearchOptions, plan: planning.Plan) -> Task:
    """Where to search, and up to which limits. Values that are known stay in NumPy."""
    given = domain._replace(integers=None), options.starts, options.max_evals, options.target
    integers, (domain, starts, max_evals, target) = (
        domain.integers,
        jax.tree.map(as_constant, given),
    )
    spreads = jax.tree.leaves(domain.spread)
    if spreads and is_concrete(spreads) and not any(map(np.any, spreads)):
        raise ValueError("spread is 0 in every coordinate, which leaves nowhere to search.")
    xp, box, region = numpy_unless_jax(domain, starts), domain.box, domain.start_region()
    x0, low, high = region
    logs = _may_span_decades(region, box)
    space = new_space(x0, low, high, box, logs, integers, plan.is_fit)

    points, n_points = x0[None], np.int32(1)
    if starts is not None:
        starts = domain.layout.flatten(starts)
        usable = xp.isfinite(starts).all(1)
        starts = xp.take(starts, xp.argsort(~usable, stable=True), axis=0)
        starts = starts if box is None else xp.clip(starts, box[0][None], box[1][None])
        points = xp.concatenate([points, space.rounded(starts)])
        n_points = 1 + usable.sum(dtype=np.int32)
    xp = numpy_unless_jax(max_evals, target)
    most = xp.asarray(NO_LIMIT if max_evals is None else max_evals, np.int32)
    target = xp.asarray(-np.inf if target is None else target, plan.shape.value_dtype)
    flags = np.bool_(options.spends), np.bool_(options.exchange)
    return Task(space, Goal(points, n_points, most, target, *flags))


def _may_span_decades(region: tuple[Array, ...], box: Box) -> bool:
    if box is None or not is_concrete(box[0]):
        return box is not None
    known = is_concrete(region)
    return bool(np.any(spans_decades(region[1], region[2], box[0]) if known else box[0] > 0))
