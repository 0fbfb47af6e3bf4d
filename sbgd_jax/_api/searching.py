"""The two ways from a prepared search to its result: eager, and traced."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax import _loops as loops
from sbgd_jax._api.results import GlobalResult, Progress, solution
from sbgd_jax._api.watching import Interrupted, progress_bar
from sbgd_jax._checks import namespace
from sbgd_jax._derivatives.implicit import without_derivative
from sbgd_jax._engine.compiling import Static, compiled, is_interruption
from sbgd_jax._inputs.points import Layout
from sbgd_jax._inputs.site import checked
from sbgd_jax._inputs.tracing import Traced, flat_objective
from sbgd_jax._search.compiled import solve
from sbgd_jax._search.evaluation import HostEvaluation
from sbgd_jax._search.host import HostSearch
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.state import NO_LIMIT, Search, Task
from sbgd_jax._search.stopping import Found, conclude
from sbgd_jax._swarm.status import SUCCESSES, decide, is_among


def unused_row() -> float:
    """What fills the rest of `minima`. With `debug_nans`, JAX would take NaN for a fault."""
    return math.inf if jax.config.jax_debug_nans else math.nan  # type: ignore[attr-defined]


def _counts_and_minima(
    found: Found, layout: Layout, max_minima: int, unused: float
) -> dict[str, Any]:
    heights = found.heights[:max_minima]
    counts = {**found.counts, "n_minima": (heights < math.inf).sum()}
    counts = {name: count.astype(np.int32) for name, count in counts.items()}
    minima = namespace(found).where(heights[:, None] < math.inf, found.minima[:max_minima], unused)
    return {"minima": layout.unflatten(minima), "minima_fun": heights, **counts}


@compiled
def search_traced(
    traced: Traced, bounds: Any, task: Task, key: jax.Array, static: Static[tuple[Plan, float]]
) -> GlobalResult:
    """One loop, with derivatives of its solution."""
    (plan, unused), objective = static.value, flat_objective(traced, bounds)
    found, status = loops.varied(
        solve(jax.lax.stop_gradient(objective), plan, task, key), objective.axes
    )
    ends = (jnp.asarray(leaf)[None] for leaf in (found.x, found.heights[0], status))
    best = jax.tree.map(lambda leaf: leaf[0], solution(traced, objective, *ends))
    rest = _counts_and_minima(found, traced.layout, plan.max_minima, unused)
    return GlobalResult(**best, **without_derivative(rest, best["fun"]))


@compiled
def _aux(function: Any, x: jax.Array) -> Any:
    return function(x)[1]


class Watch(NamedTuple):
    """The options of an eager call."""

    deadline: float | None
    callback: Callable[[Progress], Any] | None
    progress: bool | None
    has_aux: bool


def _asks_to_stop(callback: Callable[[Progress], Any], layout: Layout, search: Search) -> bool:
    (x, height), ledger = search.best, search.ledger
    now = Progress(0, int(ledger.turns), int(ledger.nfev), layout.unflatten(x[:, 0]), float(height))
    try:
        answer = callback(now)
    except StopIteration:
        return True
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(np.all(answer)))


def _show(bar: Any, search: Search) -> None:
    checked(None)
    if not bar.disable:
        bar.set_description_str(f"best {search.best.height:.8g}", refresh=False)
        bar.update(int(search.ledger.nfev) - bar.n)


def search_eagerly(
    traced: Traced,
    complete: Callable[[], Traced],
    plan: Plan,
    task: Task,
    key: jax.Array,
    watch: Watch,
) -> GlobalResult:
    """Turns driven from the host. `complete` gives the trace that gradients need."""
    objective = HostEvaluation(
        traced.value,
        lambda: Partial(flat_objective, complete(), None),
        traced.cost,
        traced.height_dtype,
    )
    host, layout = HostSearch(objective, plan, task, key), traced.layout

    def result(ending: str | None) -> GlobalResult:
        with np.errstate(all="ignore"):
            found = conclude(np, task.space, task.goal, host.search)
        status = decide(found.findings._replace(**{ending: True} if ending else {}))
        fields = {"x": layout.unflatten(found.x), "fun": found.heights[0], "status": status}
        fields |= _counts_and_minima(found, layout, plan.max_minima, unused_row())
        fields = jax.device_put({**fields, "success": is_among(status, SUCCESSES)})
        return GlobalResult(**fields, aux=_aux(traced.function, found.x) if watch.has_aux else None)

    total = (
        int(task.goal.max_evals) if task.goal.spends and task.goal.max_evals < NO_LIMIT else None
    )
    counts = ", {n:,}" if total is None else " |{bar}| {n:,} of {total:,}"
    report = None if watch.callback is None else partial(_asks_to_stop, watch.callback, layout)
    try:
        with progress_bar(
            watch.progress, total=total, bar_format="{desc}" + counts + " values [{elapsed}]"
        ) as bar:
            ending = host.run(watch.deadline, report, partial(_show, bar))
    except (KeyboardInterrupt, RuntimeError, ValueError) as error:
        if not is_interruption(error):
            raise
        raise Interrupted(result("stopped")) from None
    objective.raise_if_always()
    if objective.error is not None:
        count = f"fun raised at {objective.n_raised:,} of the points, which count as +inf."
        warnings.warn(f"{count} The first error: {objective.cause}", RuntimeWarning, stacklevel=3)
    return result(ending)
