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
from sbgd_jax._api.reporting import Report, at_the_end, counts_and_minima, height_of, wrapped
from sbgd_jax._api.results import GlobalResult, Progress, solution
from sbgd_jax._api.watching import Interrupted, progress_bar
from sbgd_jax._derivatives.conditions import End
from sbgd_jax._derivatives.constrained import attach_constrained
from sbgd_jax._derivatives.implicit import without_derivative
from sbgd_jax._engine.compiling import Static, compiled, is_interruption
from sbgd_jax._inputs.points import Layout
from sbgd_jax._inputs.posing import Posed, functions_of
from sbgd_jax._inputs.site import checked
from sbgd_jax._inputs.tracing import flat_objective
from sbgd_jax._local.arrays import numpy_rules
from sbgd_jax._search.compiled import solve
from sbgd_jax._search.evaluation import HostEvaluator
from sbgd_jax._search.findings import conclude
from sbgd_jax._search.host import HostSearch
from sbgd_jax._search.state import NO_LIMIT, Search, Task
from sbgd_jax._swarm.status import SUCCESSES, decide, is_among


@compiled
def search_traced(
    posed: Posed, bounds: Any, task: Task, key: jax.Array, static: Static[Report]
) -> GlobalResult:
    """One loop, with derivatives of its solution."""
    report, traced = static.value, posed.traced
    objective, functions = (
        flat_objective(traced, bounds),
        jax.lax.stop_gradient(functions_of(posed)),
    )
    found, status = loops.varied(solve(functions, report.plan, task, key), objective.axes)
    shape, x, at, height = report.plan.shape, jnp.asarray(found.x), None, found.values[0]
    if shape.is_dense:
        at = (functions.derivatives if shape.residuals else functions.values)(x)
        height = height_of(jnp, jax.lax.stop_gradient(posed.sample)(x).value)
    if shape.constraints:
        # From a point that is no minimum yet, nothing tells which constraints will hold it.
        success, rules = is_among(status, SUCCESSES), (posed.constraints, posed.normals)
        end, fun, aux = attach_constrained(
            objective, traced.function, *rules, End(x, height), success, task.space.unit
        )
        best = {
            "x": traced.layout.unflatten(end),
            "fun": fun,
            "aux": aux,
            "success": success,
            "status": status,
        }
    else:
        ends = (jnp.asarray(leaf)[None] for leaf in (x, height, status))
        best = jax.tree.map(lambda leaf: leaf[0], solution(traced, objective, *ends))
    with numpy_rules():
        rest = counts_and_minima(found, height, traced.layout, report)
        rest |= at_the_end(posed, report, task, x, at, status)
    return wrapped(
        report, **best, **without_derivative(loops.varied(rest, objective.axes), best["fun"])
    )


@compiled
def _outputs(function: Any, x: jax.Array) -> Any:
    return function(x)


class Watch(NamedTuple):
    """The options of an eager call."""

    deadline: float | None
    callback: Callable[[Progress], Any] | None
    progress: bool | None


def _asks_to_stop(callback: Callable[[Progress], Any], layout: Layout, search: Search) -> bool:
    x, value, violation = search.best
    fun = math.inf if violation else float(value)
    now = Progress(0, int(search.turns), int(search.nfev), layout.unflatten(x), fun)
    try:
        answer = callback(now)
    except StopIteration:
        return True
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(np.all(answer)))


def _show(bar: Any, search: Search) -> None:
    checked(None)
    if not bar.disable:
        _, value, violation = search.best
        words = "none feasible" if 0 < violation < math.inf else f"best {value:.8g}"
        bar.set_description_str(words, refresh=False)
        bar.update(int(search.nfev) - bar.n)


def search_eagerly(
    posed: Posed,
    complete: Callable[[], Posed],
    report: Report,
    task: Task,
    key: jax.Array,
    watch: Watch,
) -> GlobalResult:
    """Turns driven from the host. `complete` gives the trace that derivatives need."""
    traced, plan, shape = posed.traced, report.plan, report.plan.shape
    objective = HostEvaluator(
        posed.sample,
        lambda: Partial(functions_of, complete()),
        posed.cost,
        plan.blank_batch,
        shape.dim if shape.is_dense else 1,
    )
    host, layout = HostSearch(objective, plan, task, key), traced.layout

    def result(ending: str | None) -> GlobalResult:
        with np.errstate(all="ignore"):
            found = conclude(plan, task, host.search)
            status = decide(found.findings._replace(**{ending: True} if ending else {}))
            at = checked(objective.at(found.x, shape.residuals > 0)) if shape.is_dense else None
            value, aux = (
                checked(_outputs(traced.function, found.x)) if traced.has_aux else (0, None)
            )
            fun = found.values[0]
            if at is not None:  # A fit's derivatives may have taken its sines from polynomials.
                fun = height_of(np, np.asarray(value) if shape.residuals else at.value)
            fields = {"x": layout.unflatten(found.x), "fun": fun, "status": status}
            fields |= counts_and_minima(found, fun, layout, report)
            fields |= at_the_end(posed, report, task, found.x, at, status)
        fields = jax.device_put({**fields, "success": is_among(status, SUCCESSES)})
        return wrapped(report, aux, **fields)

    total = (
        int(task.goal.max_evals) if task.goal.spends and task.goal.max_evals < NO_LIMIT else None
    )
    counts = ", {n:,}" if total is None else " |{bar}| {n:,} of {total:,}"
    asks = None if watch.callback is None else partial(_asks_to_stop, watch.callback, layout)
    try:
        with progress_bar(
            watch.progress, total=total, bar_format="{desc}" + counts + " values [{elapsed}]"
        ) as bar:
            ending = host.run(watch.deadline, asks, partial(_show, bar))
    except (KeyboardInterrupt, RuntimeError, ValueError) as error:
        if not is_interruption(error):
            raise
        raise Interrupted(result("stopped")) from None
    objective.raise_if_always()
    if objective.error is not None:
        count = f"fun raised at {objective.n_raised:,} of the points, which count as +inf."
        warnings.warn(f"{count} The first error: {objective.cause}", RuntimeWarning, stacklevel=5)
    return result(ending)
