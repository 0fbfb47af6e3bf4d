"""The fields of a search's result, in NumPy or traced."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from sbgd_jax._arguments.points import Layout
from sbgd_jax._inference.covariance import marked, uncertainty
from sbgd_jax._local.solver import Evaluation
from sbgd_jax._results.fit import FitResult
from sbgd_jax._results.results import GlobalResult
from sbgd_jax._results.status import FAILURES, is_among
from sbgd_jax._runtime.arrays import numpy_unless_jax
from sbgd_jax._search.loop import Found
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.state import Task


def unused_row() -> float:
    """What fills the rest of `minima`. With `debug_nans`, JAX would take NaN for a fault."""
    return math.inf if jax.config.jax_debug_nans else math.nan  # type: ignore[attr-defined]


class Report(NamedTuple):
    """The static choices of a search and of its result."""

    plan: Plan
    unused: float
    absolute_sigma: bool
    marks: bool
    precision: float = 0.0  # As that of an `Evaluator`.
    devices: tuple[Any, ...] = ()  # Those that share a traced search's batches.


def counts_and_minima(found: Found, fun: Any, layout: Layout, report: Report) -> dict[str, Any]:
    xp, values = numpy_unless_jax(found), found.values
    # The search's values are good to their rounding, and `fun` is exact.
    exact = xp.where(np.arange(len(values)) == 0, fun, xp.maximum(values, fun))
    values = xp.where(values < math.inf, exact, values)
    counts = {**found.counts, "n_minima": (values < math.inf).sum()}
    counts = {name: count.astype(np.int32) for name, count in counts.items()}
    minima = xp.where(values[:, None] < math.inf, found.minima, report.unused)
    return {"minima": layout.unflatten(minima), "minima_fun": values, **counts}


def at_the_end(
    layout: Layout, report: Report, task: Task, x: Any, at: Evaluation | None, status: Any
) -> dict[str, Any]:
    """`maxcv`, and a fit's errors, from the functions `at` x."""
    xp, shape = numpy_unless_jax(x), report.plan.shape
    rows = None if at is None else at.constraints
    fields = {"maxcv": xp.zeros((), x.dtype) if rows is None else rows.violations.max()}
    if at is None or not shape.residuals:
        return fields
    failed = is_among(status, FAILURES)
    if at.factor is None:  # There was no time for a Jacobian.
        identity = xp.eye(shape.dim, shape.dim + 1, dtype=x.dtype)
        at, failed = Evaluation(at.value, gradient=0 * x, factor=identity), xp.asarray(True)
    noise = max(report.precision, np.finfo(float).eps) * (report.plan.differences > 0)
    count, absolute = shape.residuals - shape.masked, xp.asarray(report.absolute_sigma)
    errors = uncertainty(task.space, x, at, count, absolute, float(noise), report.unused)
    flags = dataclasses.replace(layout, dtypes=(np.dtype(bool),) * len(layout.dtypes))
    covariance = errors.covariance
    if report.marks:
        covariance = marked(covariance, errors.stderr, report.unused)
    return fields | {
        "covariance": xp.where(failed, report.unused, covariance),
        "stderr": layout.unflatten(xp.where(failed, report.unused, errors.stderr)),
        "determined": flags.unflatten(errors.determined & ~failed),
        "at_bound": flags.unflatten(errors.at_bound),
        "dof": errors.dof,
    }


def wrapped(report: Report, aux: Any, **fields: Any) -> GlobalResult:
    if report.plan.shape.residuals:
        return FitResult(**fields, residuals=aux[0], aux=aux[1])
    return GlobalResult(**fields, aux=aux)


def height_of(xp: Any, value: Any) -> Any:
    return xp.where(xp.isfinite(value), value, xp.inf)
