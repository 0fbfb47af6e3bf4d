"""The one way from `global_minimize` and `least_squares` to the search and back."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from sbgd_jax._api.reporting import Report, unused_row
from sbgd_jax._api.searching import Watch, search_eagerly, search_traced
from sbgd_jax._checks import is_concrete, require, size
from sbgd_jax._engine.compiling import Static, is_eager
from sbgd_jax._engine.devices import home_of
from sbgd_jax._inputs import checks
from sbgd_jax._inputs.points import Layout, as_floats
from sbgd_jax._inputs.posing import pose
from sbgd_jax._inputs.region import Around, spread_of_a_fit
from sbgd_jax._inputs.search import check_size, checked_starts, flat_task
from sbgd_jax._inputs.site import Hints, numpy_errors
from sbgd_jax._search import plan as planning
from sbgd_jax._search.state import NO_LIMIT

_SHORT_SEARCH = 20_000  # Evaluations. A limit that need not be reached promises no more.


class Options(NamedTuple):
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
    squares: bool = False  # Whether the function gives residuals.
    absolute_sigma: bool = False
    spends: bool = True  # Whether a limit is there to be reached.


@numpy_errors()
def search(fun: Callable[..., Any], x0: Any, options: Options) -> Any:
    """Check the options, trace the functions, and run."""
    began, x0 = time.perf_counter(), as_floats(x0, "x0")
    layout, key = Layout.of(x0), checks.key(options.key)
    spread, bounds = checks.spread(options.spread, layout), checks.bounds(options.bounds, layout)
    if options.squares and spread is None:
        spread = spread_of_a_fit(x0, bounds)
    around, starts = Around(x0, spread), checked_starts(options.starts, layout)
    limits = checks.limits(0, options.max_evals, None, options.target)
    max_minima, callback = size(options.max_minima, "max_minima"), checks.callback(options.callback)
    inputs = around, bounds, starts, limits, key
    posed, shape, complete = pose(
        fun,
        options.args,
        options.has_aux,
        options.squares,
        options.constraints,
        layout,
        Hints(x0, spread, bounds),
        inputs,
    )
    eager, cost = is_eager(posed, inputs), posed.cost
    max_seconds = checks.host_options(eager, options.max_seconds, callback, options.progress)
    check_size(shape, max_seconds)

    if limits.max_evals is not None:
        price = f"a gradient by differences takes {1 + cost.differences} values"
        message = f"max_evals={{:.0f}} is too few: {price}."
        require(lambda most: most > cost.differences, message, limits.max_evals)
    limited = limits.max_evals is not None or max_seconds is not None
    budget = limits.max_evals if is_concrete(limits.max_evals) else None
    if budget is not None and not options.spends:
        budget = min(budget, _SHORT_SEARCH)
    plan = planning.choose(
        shape,
        cost,
        max_minima,
        by_differences=posed.traced.cost.differences > 0,
        bounded=bounds is not None,
        budget=budget,
        seconds=max_seconds if options.spends else None,
        on_cpu=jax.default_backend() == "cpu",
        eager=eager,
        has_target=limits.target is not None,
    )
    if not limited:
        limits = limits._replace(max_evals=min(plan.most_evals, NO_LIMIT))
    flags = limited and options.spends, options.exchange
    task = flat_task(layout, around, bounds, starts, limits, shape.value_dtype, *flags)
    report = Report(plan, unused_row(), bool(options.absolute_sigma))
    if not eager:
        return search_traced(complete(), bounds, task, key, Static(report))
    # The step that the deadline interrupts, and then a fit's errors, have to end in time too.
    deadline = None if max_seconds is None else began + max_seconds - 2 * shape.dense_seconds
    watch = Watch(deadline, callback, options.progress)
    with jax.default_device(home_of((posed, x0))):
        return search_eagerly(posed, complete, report, task, key, watch)
