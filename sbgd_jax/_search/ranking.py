"""The order of points: by their violation, which is 0 if they are feasible, and then by value."""

from sbgd_jax._local.arrays import Array, namespace, row, select
from sbgd_jax._local.solver import Evaluation, Point, feasible, unevaluated

# Infeasible points are equally bad if their violations differ by less than this share.
SAME_VIOLATION = 1e-3


def ranked(x: Array, at: Evaluation, counts: Array) -> Point:
    """Points from their values alone, which tolerate no violation. The others rank last."""
    points = feasible(x, at.value)
    if at.constraints is not None:
        violation = points.violation + at.constraints.violations.max(-1)
        points, counts = points._replace(violation=violation), counts & (violation < float("inf"))
    return only(counts, points)


def only(who: Array, points: Point) -> Point:
    """Those that are not picked rank last."""
    xp = namespace(who)
    return Point(points.x, *(xp.where(who, part, xp.inf) for part in points[1:]))


def place_of_best(points: Point) -> Array:
    """Along the last batch axis."""
    xp, violation = namespace(points.value), points.violation
    return xp.where(violation <= violation.min(-1, keepdims=True), points.value, xp.inf).argmin(-1)


def best_of(points: Point) -> Point:
    return row(points, place_of_best(points))


def is_better(new: Point, old: Point, margin: Array = None) -> Array:
    """With a margin for the values, whether it is clearly better."""
    if margin is None:
        level = new.violation == old.violation
        return (new.violation < old.violation) | (level & (new.value < old.value))
    lower = (new.violation == 0) & (new.value < old.value - margin)
    return lower | (new.violation < (1 - SAME_VIOLATION) * old.violation)


def better_of(new: Point, old: Point) -> Point:
    return select(is_better(new, old), new, old)


def none_like(point: Point) -> Point:
    return unevaluated(point.x, point.value)
