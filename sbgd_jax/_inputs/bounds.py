"""Bounds, as `(lower, upper)`, as SciPy's pairs `[(low, high), ...]` or `Bounds`, or by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._runtime.arrays import is_concrete

Sides = tuple[Any, Any]
_FORMS = (
    "bounds must be (lower, upper), each a scalar or a pytree like x; a pair (low, high) for each "
    "coordinate of an array x; a dict of such pairs for a dict x; or a scipy.optimize.Bounds"
)
_OPEN = (-np.inf, np.inf)


class Bounds(NamedTuple):
    """Flat ones, which have one reading, as those of SciPy's class do."""

    lb: Any
    ub: Any


def leave_room(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether a finite number lies between each pair of limits."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def opened(side: Any, end: float) -> Any:
    """One side of some limits, with that open end in the place of each None."""
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    return jax.tree.map(lambda v: end if v is None else v, side, is_leaf=lambda v: v is None)


def _is_pair(item: Any) -> bool:
    """Whether it is two ends, or None for two open ones."""
    if not isinstance(item, Sequence) and np.ndim(item) != 1:
        return item is None
    return len(item) == 2 and all(
        not isinstance(end, Sequence | Mapping) and np.size(end) == 1 for end in item
    )


def of_pairs(pairs: Iterable[Any]) -> Sides:
    """Two flat lists, from a pair for each coordinate."""
    if not all(map(_is_pair, pairs := list(pairs))):
        raise ValueError(f"bounds must be a Bounds or pairs (low, high), got {pairs!r}.")
    ends = [(None, None) if pair is None else pair for pair in pairs]
    lower, upper = ([opened(pair[n], _OPEN[n]) for pair in ends] for n in (0, 1))
    return lower, upper


def of_vectors(sides: Sides, layout: Layout) -> Sides:
    """From two flat vectors, or from one number on a side for all coordinates."""

    def point(side: Any, end: float) -> Any:
        leaves = jax.tree.leaves(opened(side, end))
        xp = np if is_concrete(leaves) else jnp
        flat = xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves] or [[]])
        if flat.size not in (1, layout.dim):
            raise ValueError(f"bounds has {flat.size} entries, and x has {layout.dim}.")
        return layout.unflatten(xp.broadcast_to(flat, layout.dim))

    return point(sides[0], _OPEN[0]), point(sides[1], _OPEN[1])


def _by_name(bounds: Mapping[Any, Any], x: Any) -> Sides:
    """A name that is missing has no bounds."""
    if not isinstance(x, Mapping):
        raise ValueError(f"{_FORMS}. They are a dict, and x is none.")
    if unknown := bounds.keys() - x.keys():
        raise ValueError(f"bounds has the name {unknown.pop()!r}, and x has only {list(x)}.")

    def pair(name: Any) -> Any:
        if isinstance(given := bounds.get(name), Mapping):
            return _by_name(given, x[name])
        if given is not None and (not hasattr(given, "__len__") or len(given) != 2):
            raise ValueError(f"bounds[{name!r}] must be a pair (low, high), got {given!r}.")
        return (None, None) if given is None else given

    lower, upper = (type(x)({name: pair(name)[n] for name in x}) for n in (0, 1))  # type: ignore[call-arg]
    return lower, upper


def _whole(sides: Any, layout: Layout) -> Sides:
    with jax.ensure_compile_time_eval():
        lower, upper = (
            layout.spread_out(opened(sides[n], _OPEN[n]), f"bounds[{n}]") for n in (0, 1)
        )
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


def _one_of_two(bounds: Any, layout: Layout, starts: Any) -> Sides:
    """At d = 2, two pairs have the shape of (lower, upper), so only their numbers can tell."""
    sides, pairs = _whole(bounds, layout), of_vectors(of_pairs(bounds), layout)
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
    in_sides, in_pairs = bool((lower < upper).all()), False  # Unless the starts are known.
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
            current_entry().warn("bounds", f"{readings} {taken}")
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


def _read(bounds: Any, layout: Layout, starts: Any) -> Sides:
    if hasattr(bounds, "lb") and not hasattr(bounds, "A") and not hasattr(bounds, "fun"):
        return of_vectors((bounds.lb, bounds.ub), layout)
    if isinstance(bounds, Mapping):
        return _whole(_by_name(bounds, layout.numbered), layout)
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise ValueError(f"{_FORMS}; got {type(bounds).__name__}.")
    is_zip = isinstance(bounds, zip)
    if not isinstance(bounds, tuple | list):
        bounds = list(np.asarray(bounds) if hasattr(bounds, "to_numpy") else bounds)
    are_pairs = layout.is_sequence and all(map(_is_pair, bounds))
    if len(bounds) != 2 or (is_zip and are_pairs):
        if not are_pairs:
            raise ValueError(f"{_FORMS}; got {len(bounds)} entries.")
        return of_vectors(of_pairs(bounds), layout)
    if are_pairs and layout.dim == 2:
        return _one_of_two(bounds, layout, starts)
    return _whole(bounds, layout)


def checked_bounds(bounds: Any, layout: Layout, starts: Any = None) -> Sides | None:
    """(lower, upper), each a whole point. `starts` are any points that they should contain."""
    if bounds is None:
        return None
    lower, upper = _read(bounds, layout, starts)
    message = "bounds leave no room: lower={} must not be above upper={}. An open end is inf."
    require(leave_room, message, lower, upper)
    return lower, upper
