"""`global_minimize`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from sbgd_jax._api.results import GlobalResult, Progress
from sbgd_jax._api.searching import Watch, search_eagerly, search_traced, unused_row
from sbgd_jax._checks import is_concrete, require, size
from sbgd_jax._engine.compiling import Static, is_eager
from sbgd_jax._engine.devices import home_of
from sbgd_jax._inputs import checks
from sbgd_jax._inputs.points import Layout, as_floats
from sbgd_jax._inputs.region import Around
from sbgd_jax._inputs.search import checked_starts, flat_task
from sbgd_jax._inputs.site import Hints, numpy_errors
from sbgd_jax._inputs.tracing import trace_in_stages
from sbgd_jax._search import plan as planning


@numpy_errors()
def global_minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array,
    spread: Any = None,
    bounds: tuple[Any, Any] | None = None,
    args: Any = (),
    has_aux: bool = False,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_minima: int = 8,
    exchange: bool = True,
    max_seconds: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    starts: Any = None,
) -> GlobalResult:
    """Search for the global minimum. Nothing needs tuning.

    Without `max_evals` or `max_seconds`, it ends when more search is unlikely to pay. With either,
    it goes on to that limit. `max_seconds`, `callback` and `progress` are for eager calls, in which
    Ctrl-C raises `Interrupted` with the best so far.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        x0: A first guess. The answer is never worse.
        key: A random key.
        spread: How far off x0 may be, as in `minimize`. It sets each coordinate's unit and where
            the search begins, and is no bound.
        bounds: `(lower, upper)`, each a scalar or a pytree like x.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.
        max_evals: The most points to evaluate, polishing included.
        target: Stop searching, and polish, once the best value is at or below this.
        max_minima: How many distinct minima to return at most.
        exchange: False turns off the exchange of mass, to measure what it contributes.
        max_seconds: The time to take, counted from the call.
        callback: Gets a `Progress` as the search goes, and stops it by returning True or by
            raising `StopIteration`.
        progress: Whether to show a bar. By default one shows after two seconds, on a terminal or
            in a notebook.
        starts: Points to try first, as a pytree like x with leaves [m, ...]. Rows with NaN are
            ignored, so `starts=result.minima` goes on from a result.

    >>> rastrigin = sbgd.objectives.rastrigin(10, shift=5)
    >>> result = sbgd.global_minimize(rastrigin, jnp.zeros(10), key=jax.random.key(0), spread=3)
    >>> bool(jnp.allclose(result.x, 5, atol=1e-3)), bool(result.n_hits > 1)
    (True, True)
    """
    began = time.perf_counter()
    x0 = as_floats(x0, "x0")
    layout, key = Layout.of(x0), checks.key(key)
    around, bounds = Around(x0, checks.spread(spread, layout)), checks.bounds(bounds, layout)
    starts, limits = checked_starts(starts, layout), checks.limits(0, max_evals, None, target)
    max_minima, callback = size(max_minima, "max_minima"), checks.callback(callback)
    traced, complete = trace_in_stages(
        fun, args, has_aux, layout, (around, bounds, starts, limits, key), Hints(*around, bounds)
    )
    eager = is_eager(traced, around, bounds, starts, limits, key)
    max_seconds = checks.host_options(eager, max_seconds, callback, progress)

    spends, cost = max_evals is not None or max_seconds is not None, traced.cost
    if max_evals is not None:
        price = f"a gradient by differences takes {1 + cost.differences} values"
        require(
            lambda n: n > cost.differences, f"max_evals={{:.0f}} is too few: {price}.", max_evals
        )
    plan = planning.choose(
        cost,
        layout.dim,
        max_minima,
        budget=limits.max_evals if is_concrete(limits.max_evals) else None,
        seconds=max_seconds,
        on_cpu=jax.default_backend() == "cpu",
        eager=eager,
        has_target=target is not None,
    )
    if not spends:
        limits = limits._replace(max_evals=plan.most_evals)
    task = flat_task(layout, around, bounds, starts, limits, traced.height_dtype)
    goal = task.goal._replace(spends=np.bool_(spends), exchange=np.bool_(exchange))
    task = task._replace(goal=goal)
    if not eager:
        return search_traced(complete(), bounds, task, key, Static((plan, unused_row())))
    deadline = None if max_seconds is None else began + max_seconds
    with jax.default_device(home_of((traced, x0))):
        return search_eagerly(
            traced, complete, plan, task, key, Watch(deadline, callback, progress, has_aux)
        )
