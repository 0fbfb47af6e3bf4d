"""The minima that a search has found: their order, their archive, and when they are enough.

Points rank by their violation, which is 0 if they are feasible, and then by value. The archive
keeps the lowest distinct ends of descents, which become the result's `minima` once they are tested.

The search stops when `patience` evaluations have found nothing lower, and each separate descent
that returns to the best minimum cuts the patience to DISCOUNT times what it was.

Suppose that there is a lower minimum, which a descent finds 3 times for every 7 that it finds the
best one so far. The chance of h more returns to the best one before the first visit to the lower
is then 0.7^h. So if the lower minimum is worth `patience` evaluations, the rule ends the search
once it has spent what is still at stake. `plan.py` sets the patience from an evaluation's cost.

Descents that end on level ground, where a coordinate has no effect, agree whatever lies beyond it.
They are no hits. Only a wide start leads off such ground, and few of those do, so each such return
cuts the patience only to LEVEL_DISCOUNT times what it was.

Reference: C. G. E. Boender and A. H. G. Rinnooy Kan, "Bayesian stopping rules for multistart global
optimization methods", Mathematical Programming 37 (1987), weigh cost against risk in this way.
"""

from typing import NamedTuple

from sbgd_jax._local.solver import Evaluation, Point, feasible, unevaluated
from sbgd_jax._runtime.arrays import Array, barrier, namespace, part_at, select
from sbgd_jax._search.space import Space

DISCOUNT, LEVEL_DISCOUNT = 0.7, 0.96
RECENT = 16  # The share of level ends is a moving average over about so many descents.
_MOST_NEW = 1024  # The archive compares all pairs, and a local search may have any count of starts.
SAME_VIOLATION = 1e-3  # Infeasible points are equally bad if their violations agree to this share.


class Evidence(NamedTuple):
    record: Point  # The best point when it was last clearly lowered,
    found_at: Array  # and the count of evaluations then.
    hits: Array  # The descents that reached it without starting from it.
    level_hits: Array  # Those that did so on level ground, and are not among the hits.
    varied: Array  # Whether any descent has ended elsewhere.
    level_share: Array  # Of the recent ends, the share that is on level ground.


def is_same_minimum(space: Space, points: Point, best: Point, margin: Array) -> Array:
    """Whether some points are at the best one, or as good."""
    as_good = ~is_better(best, points, margin) | space.is_same(best.x, points.x)
    return as_good & (points.value < float("inf"))


def weighed_evidence(
    space: Space,
    old: Evidence,
    best: Point,
    ended: Array,
    level: Array,
    ends: Point,
    parents: Point,
    nfev: Array,
    margin: Array,
) -> Evidence:
    """The evidence after some descents have `ended`. One with a parent began as a hop from it."""
    xp, new = namespace(best.x), is_better(best, old.record, margin)
    reached = is_same_minimum(space, ends, best, margin)
    hit = reached & ~is_same_minimum(space, parents, best, margin)
    # With integers, violations are often equal by chance, and that proves as little.
    is_weak = level | ((ends.violation > 0) & (space.integers is not None))
    return Evidence(
        select(new, best, old.record),
        xp.where(new, nfev, old.found_at),
        xp.where(new, 0, old.hits) + (hit & ~is_weak).sum(),
        xp.where(new, 0, old.level_hits) + (hit & is_weak).sum(),
        old.varied | (new & (old.hits + old.level_hits > 0)) | (ended & ~reached).any(),
        (RECENT * old.level_share + (ended & level).sum()) / (RECENT + ended.sum()),
    )


def is_enough(evidence: Evidence, nfev: Array, patience: Array) -> Array:
    returns = namespace(nfev).maximum(evidence.hits - 1, 0)
    discount = DISCOUNT**returns * LEVEL_DISCOUNT**evidence.level_hits
    return nfev - evidence.found_at >= patience * discount


class Archive(NamedTuple):
    """Feasible points [K, d], the lowest first. An empty place has the value +inf."""

    x: Array
    value: Array
    tested: Array  # Whether it has passed the test of a minimum.

    @property
    def points(self) -> Point:
        return Point(self.x, self.value, namespace(self.x).zeros_like(self.x[:, 0]))

    def without(self, who: Array) -> "Archive":
        return self._replace(value=namespace(self.x).where(who, float("inf"), self.value))


def empty_archive(size: int, point: Point) -> Archive:
    xp = namespace(point.x)
    values = xp.full(size, xp.inf, point.value.dtype)
    return Archive(xp.tile(point.x, (size, 1)), values, xp.zeros(size, bool))


def archived(space: Space, old: Archive, new: Point, tested: bool) -> Archive:
    """The archive with new points. Of two at one minimum, the tested or else the lower stays."""
    xp = namespace(old.x)
    values = xp.where(new.violation == 0, new.value, xp.inf)
    x = new.x
    if len(values) > _MOST_NEW:
        lowest = xp.argsort(values)[:_MOST_NEW]
        x, values = x[lowest], values[lowest]
    added = x, values, xp.full(len(values), tested)
    both = barrier(Archive(*map(xp.concatenate, zip(old, added, strict=True))))
    x, value, passed = both

    places = xp.arange(len(value))
    lower = xp.where(places[:, None] < places, value[:, None] <= value, value[:, None] < value)
    beats = xp.where(passed[:, None] == passed, lower, passed[:, None]) & (value < xp.inf)[:, None]
    both = both.without((beats & space.is_same(x[:, None], x)).any(0))
    return part_at(both, xp.argsort(both.value, stable=True)[: len(old.value)])


def ranked(x: Array, at: Evaluation, counts: Array) -> Point:
    """Points from values alone, with no violation tolerated. Those outside `counts` rank last."""
    points = feasible(x, at.value)
    if at.constraints is not None:
        violation = points.violation + at.constraints.violations.max(-1)
        points, counts = points._replace(violation=violation), counts & (violation < float("inf"))
    return only(counts, points)


def only(who: Array, points: Point) -> Point:
    """The points, of which those that `who` does not pick rank last."""
    xp = namespace(who)
    return Point(points.x, *(xp.where(who, part, xp.inf) for part in points[1:]))


def place_of_best(points: Point) -> Array:
    """The index of the best point along the last batch axis."""
    xp, violation = namespace(points.value), points.violation
    return xp.where(violation <= violation.min(-1, keepdims=True), points.value, xp.inf).argmin(-1)


def best_of(points: Point) -> Point:
    return part_at(points, place_of_best(points))


def is_better(new: Point, old: Point, margin: Array = None) -> Array:
    """Whether `new` ranks before `old`. With a margin for the values, it must do so clearly."""
    if margin is None:
        level = new.violation == old.violation
        return (new.violation < old.violation) | (level & (new.value < old.value))
    lower = (new.violation == 0) & (new.value < old.value - margin)
    return lower | (new.violation < (1 - SAME_VIOLATION) * old.violation)


def better_of(new: Point, old: Point) -> Point:
    return select(is_better(new, old), new, old)


def none_like(point: Point) -> Point:
    return unevaluated(point.x, point.value)
