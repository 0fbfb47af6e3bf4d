"""The one reader of bounds.

They come as `(lower, upper)`, as SciPy's pairs `[(low, high), ...]`, as SciPy's `Bounds`, or by
name. `checked_bounds` tells these forms apart for an x that is any pytree. SciPy's own functions
each allow only some of the forms, and `flat_bounds` reads those for a vector x.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout
from sbgd_jax._runtime.arrays import Array, is_concrete
from sbgd_jax._runtime.context import Context

Sides: TypeAlias = tuple[ArrayTree, ArrayTree]  # The lower and the upper bounds, each like x.
_FORMS = (
    "bounds must be (lower, upper), each a scalar or a pytree like x; a pair (low, high) for each "
    "coordinate of an array x; a dict of such pairs for a dict x; or a scipy.optimize.Bounds"
)
_OPEN = (-np.inf, np.inf)


class Bounds(NamedTuple):
    """Bounds as two vectors. Like SciPy's class, this has only one reading."""

    lb: Array
    ub: Array


def checked_bounds(
    bounds: Any, layout: Layout, context: Context, starts: ArrayTree | None = None
) -> Sides | None:
    """Bounds in any form. `starts` are points that they should contain, if any are known."""
    if bounds is None:
        return None
    lower, upper = _read(bounds, layout, context, starts)
    message = "bounds leave no room: lower={} must not be above upper={}. An open end is inf."
    require(leave_room, message, lower, upper)
    return lower, upper


def flat_bounds(bounds: Any, names: Sequence[Hashable], *, are_pairs: bool) -> Bounds:
    """The bounds of a vector whose coordinates have these names.

    A sequence is a pair for each coordinate if `are_pairs`, and otherwise it is (lower, upper).
    """
    if isinstance(bounds, Mapping):
        bounds, are_pairs = by_name(bounds, dict.fromkeys(names), "bounds").values(), True
    if _is_scipy_bounds(bounds):
        sides = bounds.lb, bounds.ub
    elif bounds is None:
        sides = None, None
    elif are_pairs:
        sides = _sides_of_pairs(bounds)
    elif len(sides := tuple(bounds)) != 2:
        raise ValueError("`bounds` must contain 2 elements, the lower and the upper bounds.")

    def vector(side: Any, end: float) -> Array:
        leaves = jax.tree.leaves(with_open_ends(side, end))
        xp = np if is_concrete(leaves) else jnp
        flat = xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves] or [[]])
        if flat.size not in (1, len(names)):
            raise ValueError(
                f"bounds has {flat.size} entries, and x has {len(names)}. Each side must have 1 or "
                f"{len(names)} numbers."
            )
        return xp.broadcast_to(flat, len(names))

    return Bounds(*map(vector, sides, _OPEN))


def by_name(given: Mapping[Any, Any], x: Mapping[Any, Any], name: str) -> dict[Any, Any]:
    """The entry of an argument for each of x's keys, or None where it has none."""
    if unknown := given.keys() - x.keys():
        raise ValueError(f"{name} has the name {unknown.pop()!r}, and x has only {list(x)}.")
    return {key: given.get(key) for key in x}


def leave_room(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether a finite number lies between each pair of limits."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def with_open_ends(side: Any, end: float) -> Any:
    """One side of some limits, with that open end in the place of each None."""
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    return jax.tree.map(lambda v: end if v is None else v, side, is_leaf=lambda v: v is None)


def _read(bounds: Any, layout: Layout, context: Context, starts: ArrayTree | None) -> Sides:
    if _is_scipy_bounds(bounds):
        return _of_coordinates(bounds, layout)
    if isinstance(bounds, Mapping):
        return _of_sides(_sides_of_names(bounds, layout.numbered), layout)
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise ValueError(f"{_FORMS}; got {type(bounds).__name__}.")
    is_zip = isinstance(bounds, zip)
    if not isinstance(bounds, tuple | list):
        bounds = list(np.asarray(bounds) if hasattr(bounds, "to_numpy") else bounds)
    are_pairs = layout.is_sequence and all(map(_is_pair, bounds))
    if len(bounds) != 2 or (is_zip and are_pairs):
        if not are_pairs:
            raise ValueError(f"{_FORMS}; got {len(bounds)} entries.")
        return _of_coordinates(bounds, layout)
    if are_pairs and layout.dim == 2:
        return _one_of_two(bounds, layout, context, starts)
    return _of_sides(bounds, layout)


def _is_scipy_bounds(bounds: object) -> bool:
    if hasattr(bounds, "lb") and (hasattr(bounds, "A") or hasattr(bounds, "fun")):
        raise ValueError(f"{_FORMS}; got {type(bounds).__name__}, which belongs in constraints.")
    return hasattr(bounds, "lb")


def _of_coordinates(bounds: Any, layout: Layout) -> Sides:
    """From a `Bounds`, or from a pair for each coordinate of the flat x."""
    lower, upper = flat_bounds(bounds, range(layout.dim), are_pairs=True)
    return layout.unflatten(lower), layout.unflatten(upper)


def _of_sides(sides: Any, layout: Layout) -> Sides:
    """From (lower, upper), in which a scalar can stand for any part of x."""
    with jax.ensure_compile_time_eval():
        lower, upper = (
            layout.spread_out(with_open_ends(sides[n], _OPEN[n]), f"bounds[{n}]") for n in (0, 1)
        )
    return lower, upper


def _is_pair(item: Any) -> bool:
    """Whether it is two ends, or None for two open ones."""
    if not isinstance(item, Sequence) and np.ndim(item) != 1:
        return item is None
    return len(item) == 2 and all(
        not isinstance(end, Sequence | Mapping) and np.size(end) == 1 for end in item
    )


def _sides_of_pairs(pairs: Iterable[Any]) -> tuple[Any, ...]:
    if not all(map(_is_pair, pairs := list(pairs))):
        raise ValueError(f"bounds must be a Bounds or pairs (low, high), got {pairs!r}.")
    return tuple([None if pair is None else pair[n] for pair in pairs] for n in (0, 1))


def _sides_of_names(bounds: Mapping[Any, Any], x: Any) -> Sides:
    """A name that is missing has no bounds."""
    if not isinstance(x, Mapping):
        raise ValueError(f"{_FORMS}. They are a dict, and x is none.")

    def pair(name: Hashable, given: Any) -> Sides:
        if isinstance(given, Mapping):
            return _sides_of_names(given, x[name])
        if given is not None and (not hasattr(given, "__len__") or len(given) != 2):
            raise ValueError(f"bounds[{name!r}] must be a pair (low, high), got {given!r}.")
        return (None, None) if given is None else given

    pairs = {name: pair(name, given) for name, given in by_name(bounds, x, "bounds").items()}
    lower, upper = (type(x)({name: pairs[name][n] for name in x}) for n in (0, 1))  # type: ignore[call-arg]
    return lower, upper


def _has_none(pairs: Any) -> bool:
    return any(pair is None or any(end is None for end in pair) for pair in pairs)


def _has_always_meant_sides(bounds: Any, layout: Layout) -> bool:
    """Whether earlier releases read this form as (lower, upper) at d = 2. They refused the rest."""
    sides = [side for side in bounds if side is not None]
    if not isinstance(bounds, tuple) or _has_none(sides):
        return False
    mirrors_x = all(jax.tree.structure(side) == layout.structure for side in sides)
    return mirrors_x or len(sides) < 2 or not any(isinstance(side, tuple) for side in sides)


def _spelled_out(lower: np.ndarray, upper: np.ndarray) -> str:
    ranges = " and ".join(f"{lower[n]:g} <= x[{n}] <= {upper[n]:g}" for n in (0, 1))
    return f"{ranges}, or scipy.optimize.Bounds({lower.tolist()}, {upper.tolist()})"


def _one_of_two(bounds: Any, layout: Layout, context: Context, starts: ArrayTree | None) -> Sides:
    """At d = 2, two pairs have the shape of (lower, upper), so only their numbers can tell."""
    sides, pairs = _of_sides(bounds, layout), _of_coordinates(bounds, layout)
    settled = _has_always_meant_sides(bounds, layout)
    if not is_concrete(bounds):
        if settled:
            return sides
        raise ValueError(
            "At d = 2, traced bounds could be pairs or (lower, upper). Use SciPy's Bounds."
        )

    lower, upper, low, high = (np.asarray(layout.flatten(side)) for side in (*sides, *pairs))
    if not (leave_room(low, high).all() and (low < high).any()):
        return sides
    # Whether each reading contains the starts. With none known, sides need only leave room.
    in_sides, in_pairs = bool((lower < upper).all()), False
    if starts is not None and is_concrete(starts):
        points = np.asarray(layout.flatten(jax.device_get(starts)))
        in_sides = bool(((lower <= points) & (points <= upper)).all())
        in_pairs = bool(((low <= points) & (points <= high)).all())
    readings = (
        f"As SciPy's pairs, bounds means {_spelled_out(low, high)}. As (lower, upper), it means "
        f"{_spelled_out(lower, upper)}."
    )

    if settled:
        if not leave_room(lower, upper).all():
            return pairs if in_pairs else sides
        # Two arrays are hardly meant as pairs, unless the start speaks for that.
        if not in_sides and (in_pairs or not hasattr(bounds[0], "shape")):
            taken = "That is taken, although it excludes the start. Bounds has one reading."
            context.warn("bounds", f"{readings} {taken}")
        return sides
    # SciPy allows no equal sides in (lower, upper), and no None. But we do in a tuple of lists.
    of_lists = isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds)
    if not (lower < upper).all() or (_has_none(bounds) and not of_lists):
        return pairs
    # Its users write pairs in a list, and sides in a tuple. The start has to bear that out.
    is_usual = all(isinstance(pair, tuple) for pair in bounds) and (low < high).all()
    if isinstance(bounds, list) and in_pairs and (is_usual or not in_sides):
        return pairs
    if isinstance(bounds, tuple) and in_sides and not in_pairs:
        return sides
    raise ValueError(f"bounds has two readings. {readings} Write the Bounds that you mean.")
