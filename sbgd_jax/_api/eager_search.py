"""From a prepared search to its result, in turns that the host drives and can stop."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sbgd_jax._api.reporting import Report, at_the_end, counts_and_minima, height_of, wrapped
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.problems import JaxProblem, NumpyProblem
from sbgd_jax._results.results import GlobalResult, Progress
from sbgd_jax._results.status import SUCCESSES, decide, is_among
from sbgd_jax._runtime.driver import Interrupted, progress_bar
from sbgd_jax._runtime.programs import is_interruption
from sbgd_jax._search.evaluation import OutOfTime
from sbgd_jax._search.host import HostSearch
from sbgd_jax._search.loop import conclude
from sbgd_jax._search.state import NO_LIMIT, Search, Task

_MOMENT = 0.5  # Seconds that a result may take after the deadline or Ctrl-C.
_MOST_KEPT = 0.5  # Of the time, for a fit's errors and the checks of jac. If they need more, none.
_OVERRUN = 0.25  # Of the time for those. The last call of the search has eaten into it.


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
    if not bar.disable:
        _, value, violation = search.best
        words = "none feasible" if 0 < violation < math.inf else f"best {value:.8g}"
        bar.set_description_str(words, refresh=False)
        bar.update(int(search.nfev) - bar.n)


def _run_numpy(
    problem: NumpyProblem, host: HostSearch, task: Task, asks: Any, show: Callable[[Search], None]
) -> str | None:
    """`host.run` for functions that may be slow, so that the clock is read before each call."""
    entry, deadline, began = current_entry(), host.deadline, time.perf_counter()

    def between_turns(search: Search) -> None:
        problem.begin_turn()
        if deadline is not None:
            needed = problem.seconds_to_end
            kept = needed if needed < _MOST_KEPT * (deadline - began) else 0
            host.deadline = entry.deadline = deadline - kept
        show(search)

    try:
        with np.errstate(all="ignore"):
            problem.measure_noise(task.space.x0, int(task.goal.max_evals), deadline or math.inf)
            host.search = problem.credited(host.search)
        return host.run(asks, between_turns)
    except OutOfTime:
        return "max_seconds"
    finally:
        entry.deadline = math.inf
        with np.errstate(all="ignore"):
            host.search = problem.credited(host.search)


def search_eagerly(
    problem: JaxProblem | NumpyProblem,
    layout: Layout,
    report: Report,
    task: Task,
    key: jax.Array,
    watch: Watch,
) -> GlobalResult:
    """Raises `Interrupted` on Ctrl-C."""
    goal = task.goal
    total = int(goal.max_evals) if goal.spends and goal.max_evals < NO_LIMIT else None
    allowance = problem.allowance(int(goal.max_evals))
    if goal.max_evals < NO_LIMIT:
        task = task._replace(goal=goal._replace(max_evals=goal.max_evals - np.int32(allowance)))
    host = HostSearch(problem, report.plan, task, key)
    host.deadline = watch.deadline

    def result(ending: str | None, seconds: float) -> GlobalResult:
        """Checks of jac and a fit's errors are left out if they would take over so many seconds."""
        thorough = problem.seconds_to_end <= max(seconds, _MOMENT)
        with np.errstate(all="ignore"):
            found = conclude(report.plan, task, host.search)
            findings = found.findings._replace(**{ending: True} if ending else {})
            if thorough and not findings.not_finite:
                wrong = problem.has_wrong_jac(found.x, allowance)
                findings = findings._replace(bad_gradient=findings.bad_gradient | wrong)
                # Not in place: the counts of a compiled stretch are read-only arrays.
                found.counts["nfev"] = found.counts["nfev"] + problem.uncounted
            status = decide(findings)
            at, aux = problem.end(found.x, thorough and report.plan.shape.residuals > 0)
            fun = found.values[0] if at is None else height_of(np, at.value)
            fields = {"x": layout.unflatten(found.x), "fun": fun, "status": status}
            fields |= counts_and_minima(found, fun, layout, report)
            measured = report._replace(precision=problem.precision)
            fields |= at_the_end(layout, measured, task, found.x, at, status)
        fields = jax.device_put({**fields, "success": is_among(status, SUCCESSES)})
        return wrapped(report, aux, **fields)

    counts = ", {n:,}" if total is None else " |{bar}| {n:,} of {total:,}"
    asks = None if watch.callback is None else partial(_asks_to_stop, watch.callback, layout)
    run: Any = host.run
    if isinstance(problem, NumpyProblem):
        run = partial(_run_numpy, problem, host, task)
    try:
        with progress_bar(
            watch.progress, total=total, bar_format="{desc}" + counts + " values [{elapsed}]"
        ) as bar:
            ending = run(asks, partial(_show, bar))
    except (KeyboardInterrupt, RuntimeError, ValueError) as error:
        if not is_interruption(error):
            raise
        raise Interrupted(result("stopped", 0)) from None
    problem.report_errors(partial(current_entry().warn, "raised"))
    left = math.inf if watch.deadline is None else watch.deadline - time.perf_counter()
    return result(ending, left + _OVERRUN * problem.seconds_to_end)
