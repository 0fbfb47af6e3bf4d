"""The box in which agents start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._runtime.arrays import is_concrete, numpy_unless_jax
from sbgd_jax.objectives import Objective


class Around(NamedTuple):
    """A first guess, and how far off it may be."""

    x0: Any
    spread: Any


def region_of(low: Any, high: Any, fun: Any = None) -> tuple[Layout, tuple[Any, Any]]:
    """The corners as whole points. The fuller of the two gives the shape, or else `fun` may."""
    with jax.ensure_compile_time_eval():
        corners = as_floats(low, "low"), as_floats(high, "high")

        def fullness(tree: Any) -> tuple[int, ...]:
            leaves = jax.tree.leaves(tree)
            ranks = sum(leaf.ndim for leaf in leaves)
            structure: Any = jax.tree.structure(tree)
            return sum(leaf.size for leaf in leaves), ranks, structure.num_nodes

        point = max(corners, key=fullness)
        if isinstance(fun, Objective) and isinstance(point, jax.Array) and point.ndim == 0:
            point = jnp.broadcast_to(point, (fun.dim,))
        layout = Layout.of(point, given=low if point is corners[0] else high)
        box = layout.spread_out(corners[0], "low"), layout.spread_out(corners[1], "high")
    require(
        lambda low, high: (-np.inf < low) & (low <= high) & (high < np.inf),
        "low and high must be finite with low <= high, got low={} and high={}.",
        *box,
    )
    return layout, box


def spread_of_a_fit(x0: Any, bounds: Any) -> Any:
    """A parameter's guess tells its scale, unless it has bounds on both sides."""

    def spread(guess: Any, lower: Any, upper: Any) -> Any:
        guess = np.asarray(guess) if is_concrete(guess) else guess
        xp = numpy_unless_jax(guess, lower, upper)
        lower, upper = (xp.asarray(side, guess.dtype) for side in (lower, upper))
        size = abs(xp.clip(guess, lower, upper))
        closed = _is_closed(xp, lower, upper, guess.dtype)
        width = xp.where(closed, upper, 0) - xp.where(closed, lower, 0)
        return xp.where(closed & (width > 0), width, xp.where(size > 0, size, 1))

    if bounds is None:
        return jax.tree.map(lambda guess: spread(guess, -np.inf, np.inf), x0)
    return jax.tree.map(spread, x0, *bounds)


def _is_closed(xp: Any, lower: Any, upper: Any, dtype: Any) -> Any:
    """A bound whose square overflows is a way to write no bound."""
    return xp.maximum(abs(lower), abs(upper)) < float(jnp.finfo(dtype).max) ** 0.5


def start_region(
    layout: Layout, around: Around, box: tuple[jax.Array, jax.Array] | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Flat x0, and the corners of the region round it in which agents start; all within bounds."""
    centre, spread = layout.flatten(around.x0), around.spread
    reach = 1.0 if spread is None else layout.flatten(spread)
    if box is None:
        return centre, centre - reach, centre + reach
    xp, (lower, upper) = numpy_unless_jax(around, box), box
    centre = xp.clip(centre, lower, upper)
    low, high = xp.maximum(centre - reach, lower), xp.minimum(centre + reach, upper)
    across = _is_closed(xp, lower, upper, layout.dtype) & (spread is None)
    return centre, xp.where(across, lower, low), xp.where(across, upper, high)
