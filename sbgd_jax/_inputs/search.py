"""The arguments of `global_minimize` in the search's form. Known values stay in NumPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._inputs.region import Around, start_region
from sbgd_jax._inputs.site import Hints
from sbgd_jax._runtime.arrays import as_constant, is_concrete, numpy_unless_jax
from sbgd_jax._search.plan import Shape
from sbgd_jax._search.space import new_space, spans_decades
from sbgd_jax._search.state import NO_LIMIT, Goal, Task
from sbgd_jax._swarm.iteration import Limits

_MOST_UNKNOWNS, _MOST_ENTRIES = 10_000, 10**9
_FEWEST_STEPS = 4  # Two of a descent, the one that a deadline interrupts, and a fit's errors.


def checked_starts(starts: Any, layout: Layout) -> Any:
    """The user's starts, with leaves [m, ...]. One point will do."""
    if starts is None:
        return None
    if isinstance(starts, list | tuple) and jax.tree.structure(starts) != layout.structure:
        if not starts:
            return None
        points = [as_floats(point, "starts") for point in starts]  # A list of points.
        if len({(jax.tree.structure(p), *map(jnp.shape, jax.tree.leaves(p))) for p in points}) == 1:
            starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)
    starts = as_floats(starts, "starts")
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(starts))
    if jax.tree.structure(starts) == layout.structure:
        if shapes == layout.shapes:
            return jax.tree.map(lambda leaf: leaf[None], starts)
        if shapes == tuple((*shapes[0][:1], *shape) for shape in layout.shapes):
            return starts
    raise ValueError(
        "starts must be a pytree like x0 with one more leading axis, as result.minima is. x0 has "
        f"shapes {jax.tree.unflatten(layout.structure, layout.shapes)}, and starts "
        f"{jax.tree.map(jnp.shape, starts)}."
    )


def check_size(shape: Shape, max_seconds: float | None) -> None:
    """Refuse a fit or a constrained problem that dense algebra cannot hold, or not in time."""
    rows = shape.residuals + shape.constraints
    if not rows:
        return
    problem = f"{shape.dim:,} unknowns with {rows:,} residuals or constraints"
    way_out = (
        "Use global_minimize on the sum of squares, with any constraints as a penalty: it takes "
        "any number of unknowns. If the model is linear, use numpy.linalg.lstsq."
    )
    if shape.dim > _MOST_UNKNOWNS or rows * shape.dim > _MOST_ENTRIES:
        size = max(rows, shape.dim) * shape.dim * shape.dtype.itemsize / 1e9
        raise ValueError(
            f"{problem} need dense matrices of {size:,.1f} GB each. The limits are "
            f"{_MOST_UNKNOWNS:,} unknowns and {_MOST_ENTRIES:,} entries of the Jacobian. {way_out}"
        )
    step = shape.dense_seconds
    if max_seconds is not None and step > max(max_seconds / _FEWEST_STEPS, 1):
        raise ValueError(
            f"{problem} take about {step:,.0f} s for each step, so max_seconds={max_seconds:g} "
            f"cannot be kept. Allow {_FEWEST_STEPS * step:,.0f} s or more. Or: {way_out}"
        )


def _may_span_decades(region: Any, box: Any) -> bool:
    if box is None or not is_concrete(box[0]):
        return box is not None
    known = is_concrete(region)
    return bool(np.any(spans_decades(region[1], region[2], box[0]) if known else box[0] > 0))


def flat_task(
    layout: Layout,
    hints: Hints,
    starts: Any,
    limits: Limits,
    value_dtype: Any,
    spends: bool,
    exchange: bool,
) -> Task:
    """Where to search, and up to which limits."""
    given = Around(hints.x0, hints.spread), hints.bounds, starts, limits
    around, bounds, starts, limits = jax.tree.map(as_constant, given)
    spreads = jax.tree.leaves(around.spread)
    if spreads and is_concrete(spreads) and not any(map(np.any, spreads)):
        raise ValueError("spread is 0 in every coordinate, which leaves nowhere to search.")
    xp = numpy_unless_jax(around, bounds, starts)
    box: Any = None if bounds is None else tuple(map(layout.flatten, bounds))
    region = start_region(layout, around, box)
    space = new_space(*region, box, _may_span_decades(region, box), hints.integers)

    points, n_points = region[0][None], np.int32(1)
    if starts is not None:
        starts = layout.flatten(starts)
        usable = xp.isfinite(starts).all(1)
        starts = xp.take(starts, xp.argsort(~usable, stable=True), axis=0)
        starts = starts if box is None else xp.clip(starts, box[0][None], box[1][None])
        points = xp.concatenate([points, space.rounded(starts)])
        n_points = 1 + usable.sum(dtype=np.int32)
    max_evals = NO_LIMIT if limits.max_evals is None else limits.max_evals
    target = -np.inf if limits.target is None else limits.target
    xp = numpy_unless_jax(limits)
    most, target = xp.asarray(max_evals, np.int32), xp.asarray(target, value_dtype)
    return Task(space, Goal(points, n_points, most, target, np.bool_(spends), np.bool_(exchange)))
