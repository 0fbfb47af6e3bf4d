"""Where x may lie, and where to look for it first: the guess, its spread, bounds and integers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.bounds import Sides, by_name, checked_bounds
from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout, as_floats, replaced
from sbgd_jax._local.geometry import Box, integer_limit
from sbgd_jax._runtime.arrays import Array, Namespace, as_constant, is_concrete, numpy_unless_jax
from sbgd_jax._runtime.context import Context


class Domain(NamedTuple):
    """What a call knows of the points at which it will evaluate. What it lacks is None."""

    layout: Layout
    x0: ArrayTree | None = None  # The first guess.
    spread: ArrayTree | None = None  # How far off that may be, as a pytree like x.
    bounds: Sides | None = None
    integers: np.ndarray | None = None  # A flat mask.

    @property
    def known(self) -> "Domain":
        """The domain without its parts that are traced."""
        return Domain._make(part if is_concrete(part) else None for part in self)

    @property
    def box(self) -> Box:
        """The bounds as two vectors."""
        return None if self.bounds is None else tuple(map(self.layout.flatten, self.bounds))

    def scales(self) -> Array:
        """[4, d]: the lower and upper bounds, each coordinate's unit, and the first guess."""
        layout, x0, spread, bounds = jax.tree.map(as_constant, self[:4])
        xp, ones = numpy_unless_jax(x0, spread, bounds), np.ones(layout.dim, layout.dtype)
        open_box = -np.inf * ones, np.inf * ones
        lower, upper = open_box if bounds is None else map(layout.flatten, bounds)
        unit = upper / 2 - lower / 2 if spread is None else layout.flatten(spread)
        unit = xp.where((unit > 0) & (unit < np.inf), unit, ones)
        return xp.stack([lower, upper, unit, 0 * ones if x0 is None else layout.flatten(x0)])

    def examples(self, count: int) -> np.ndarray:
        """[count, d] in float64: the first guess and points round it, as far as it is known now."""
        lower, upper, unit, guess = self.known.scales().astype(float)
        first = np.clip(guess + (self.known.x0 is None), lower, upper)
        low, high = np.maximum(first - unit, lower), np.minimum(first + unit, upper)
        shares = np.random.default_rng(0).uniform(size=(count - 1, self.layout.dim))
        points = np.vstack([first, np.clip(low * (1 - shares) + high * shares, lower, upper)])
        return points if self.integers is None else np.where(self.integers, points.round(), points)

    def start_region(self) -> tuple[Array, Array, Array]:
        """The flat guess, and the corners of the region of starts round it, within the bounds."""
        layout, spread, box = self.layout, self.spread, self.box
        centre, reach = layout.flatten(self.x0), 1.0 if spread is None else layout.flatten(spread)
        if box is None:
            return centre, centre - reach, centre + reach
        xp, (lower, upper) = numpy_unless_jax(self), box
        centre = xp.clip(centre, lower, upper)
        low, high = xp.maximum(centre - reach, lower), xp.minimum(centre + reach, upper)
        across = is_closed(xp, lower, upper, layout.dtype) & (spread is None)
        return centre, xp.where(across, lower, low), xp.where(across, upper, high)


def checked_domain(
    context: Context, x0: Any, spread: Any = None, bounds: Any = None, integrality: Any = None
) -> Domain:
    """The domain of a call that has a first guess."""
    if integrality is not None:
        x0, bounds = _without_bools((x0, bounds))
    given, x0 = x0, as_floats(x0, "x0")
    layout = Layout.of(x0, given=given)
    spread, bounds = _checked_spread(spread, layout), checked_bounds(bounds, layout, context, x0)
    if (integers := _checked_integers(integrality, layout)) is not None:
        x0, bounds = _on_integers(x0, bounds, layout, integers)
    return Domain(layout, x0, spread, bounds, integers)


def _without_bools(tree: Any) -> Any:
    """A switch is an integer that is 0 or 1."""

    def is_bool(leaf: object) -> bool:
        return isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_

    return replaced(tree, is_bool, lambda v: float(v) if isinstance(v, bool) else v.astype(float))


def region_of(low: Any, high: Any, dim: int | None = None) -> tuple[Layout, Sides]:
    """The corners of a box of starts, as whole points.

    The corner with more numbers gives the shape of x. If both are scalars, x is a vector of `dim`
    numbers, where that is given.
    """
    with jax.ensure_compile_time_eval():
        corners = as_floats(low, "low"), as_floats(high, "high")

        def fullness(tree: ArrayTree) -> tuple[int, ...]:
            leaves = jax.tree.leaves(tree)
            ranks = sum(leaf.ndim for leaf in leaves)
            structure: Any = jax.tree.structure(tree)
            return sum(leaf.size for leaf in leaves), ranks, structure.num_nodes

        point = max(corners, key=fullness)
        if dim is not None and isinstance(point, jax.Array) and point.ndim == 0:
            point = jnp.broadcast_to(point, (dim,))
        layout = Layout.of(point, given=low if point is corners[0] else high)
        box = layout.spread_out(corners[0], "low"), layout.spread_out(corners[1], "high")
    require(
        lambda low, high: (-np.inf < low) & (low <= high) & (high < np.inf),
        "low and high must be finite with low <= high, got low={} and high={}.",
        *box,
    )
    return layout, box


def spread_of_a_fit(x0: ArrayTree, bounds: Sides | None) -> ArrayTree:
    """A parameter's guess tells its scale, unless it has bounds on both sides."""

    def spread(guess: Array, lower: Array, upper: Array) -> Array:
        guess = np.asarray(guess) if is_concrete(guess) else guess
        xp = numpy_unless_jax(guess, lower, upper)
        lower, upper = (xp.asarray(side, guess.dtype) for side in (lower, upper))
        size = abs(xp.clip(guess, lower, upper))
        closed = is_closed(xp, lower, upper, guess.dtype)
        width = xp.where(closed, upper, 0) - xp.where(closed, lower, 0)
        return xp.where(closed & (width > 0), width, xp.where(size > 0, size, 1))

    if bounds is None:
        return jax.tree.map(lambda guess: spread(guess, -np.inf, np.inf), x0)
    return jax.tree.map(spread, x0, *bounds)


def is_closed(xp: Namespace, lower: Array, upper: Array, dtype: np.dtype) -> Array:
    """A bound whose square overflows is a way to write no bound."""
    return xp.maximum(abs(lower), abs(upper)) < float(jnp.finfo(dtype).max) ** 0.5


def _checked_spread(value: Any, layout: Layout) -> ArrayTree | None:
    """The half-width of the region of starts, as a whole point."""
    if value is None:
        return None
    with jax.ensure_compile_time_eval():
        value = layout.spread_out(value, "spread")
    require(lambda v: (v >= 0) & (v < np.inf), "spread must be finite and >= 0, got {}.", value)
    return value


def _flags(given: Any, x: ArrayTree) -> ArrayTree:
    """`integrality` as zeros and ones. A name that a dict leaves out is real."""

    def number(flag: Any) -> Array:
        array = np.asarray(flag)
        if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
            raise ValueError(f"integrality must hold True or False, got {flag!r}.")
        return array.astype(float) if array.ndim else float(array)

    if not (isinstance(given, dict) and isinstance(x, dict)):
        return 0.0 if given is None else jax.tree.map(number, given)
    entries = by_name(given, x, "integrality").items()
    return type(x)({name: _flags(entry, x[name]) for name, entry in entries})


def _checked_integers(integrality: Any, layout: Layout) -> np.ndarray | None:
    """A flat mask, or None if there are no integers."""
    if integrality is None:
        return None
    if not is_concrete(integrality):
        raise TypeError("integrality shapes the program, so it cannot be traced.")
    with jax.ensure_compile_time_eval():
        flags = layout.spread_out(_flags(integrality, layout.numbered), "integrality")
    mask = np.asarray(layout.flatten(flags)) > 0
    return mask if mask.any() else None


def _rounded(point: ArrayTree, layout: Layout, integers: np.ndarray, how: str) -> ArrayTree:
    flat = layout.flatten(jax.device_get(point) if is_concrete(point) else point)
    xp = numpy_unless_jax(flat)
    # Adding 0 turns -0.0 into 0.0.
    return layout.unflatten(xp.where(integers, getattr(xp, how)(flat) + 0, flat))


def _on_integers(
    x0: ArrayTree, bounds: Any, layout: Layout, integers: np.ndarray
) -> tuple[ArrayTree, Sides]:
    """The guess with its integers rounded, and bounds whose integers are rounded inwards."""
    if bounds is None:
        bounds = [layout.unflatten(np.full(layout.dim, end)) for end in (-np.inf, np.inf)]
    lower = _rounded(bounds[0], layout, integers, "ceil")
    upper = _rounded(bounds[1], layout, integers, "floor")
    message = "An integer has no whole number within its bounds, {2:g} to {3:g}."
    require(lambda low, high, *_: low <= high, message, lower, upper, *bounds)
    x0, most = _rounded(x0, layout, integers, "round"), integer_limit(layout.dtype)
    message = f"x0 has the integer {{:.0f}}, where {layout.dtype} cannot tell it from the next."
    require(lambda x: ~(integers & (abs(x) >= most)), message, layout.flatten(x0))
    return x0, (lower, upper)


def checked_starts(starts: Any, layout: Layout) -> ArrayTree | None:
    """The user's starts, with leaves [m, ...]. One point will do."""
    if starts is None:
        return None
    starts = _without_bools(starts)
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
