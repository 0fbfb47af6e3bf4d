"""From a prepared search to its result, as one traced program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._api.reporting import Report, at_the_end, counts_and_minima, height_of, wrapped
from sbgd_jax._api.solution import solution
from sbgd_jax._inference.conditions import End
from sbgd_jax._inference.constrained import attach_constrained
from sbgd_jax._inference.implicit import without_derivative
from sbgd_jax._inputs.posing import Posed, functions_of, robust_factor
from sbgd_jax._inputs.tracing import flat_objective
from sbgd_jax._local.geometry import pinned
from sbgd_jax._results.results import GlobalResult
from sbgd_jax._results.status import SUCCESSES, is_among
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import numpy_rules
from sbgd_jax._runtime.programs import Static, compiled
from sbgd_jax._search.compiled import solve
from sbgd_jax._search.state import Task


@compiled
def search_traced(
    posed: Posed, bounds: Any, task: Task, key: jax.Array, static: Static[Report]
) -> GlobalResult:
    """One loop, with derivatives of its solution."""
    report, traced = static.value, posed.traced
    objective, functions = (
        flat_objective(traced, bounds),
        jax.lax.stop_gradient(functions_of(posed, report.precision, report.devices)),
    )
    found, status = loops.varied(solve(functions, report.plan, task, key), objective.axes)
    shape, x, at, height = report.plan.shape, jnp.asarray(found.x), None, found.values[0]
    if (integers := report.plan.integer_mask) is not None:
        objective = dataclasses.replace(objective, box=pinned(objective.box, integers, x))
    if shape.is_dense:
        at = (functions.derivatives if shape.residuals else functions.values)(x)
        if posed.loss is not None:
            at = at._replace(factor=robust_factor(jax.lax.stop_gradient(posed), x))
        height = height_of(jnp, jax.lax.stop_gradient(posed.sample)(x).value)
    if shape.constraints:
        # From a point that is no minimum yet, nothing tells which constraints will hold it.
        success, rules = is_among(status, SUCCESSES), (posed.constraints, posed.normals)
        end, fun, aux = attach_constrained(
            objective, traced.function, *rules, End(x, height), success, task.space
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
    if integers is not None:  # Where the others have no derivative, theirs is still 0.
        best["x"] = traced.layout.unflatten(
            jnp.where(integers, x, traced.layout.flatten(best["x"]))
        )
    with numpy_rules():
        rest = counts_and_minima(found, height, traced.layout, report)
        rest |= at_the_end(traced.layout, report, task, x, at, status)
    return wrapped(
        report, **best, **without_derivative(loops.varied(rest, objective.axes), best["fun"])
    )
