"""The stop rule.

The search stops when `patience` evaluations have found nothing lower, and each separate descent
that returns to the best minimum cuts the patience to DISCOUNT times what it was.

Suppose that there is a lower minimum, which a descent finds 3 times for every 7 that it finds the
best one so far. The chance of h more returns to the best one before the first visit to the lower
is then 0.7^h. So if the lower minimum is worth `patience` evaluations, the rule ends the search
once it has spent what is still at stake. `plan.py` sets the patience from an evaluation's cost.

Reference: C. G. E. Boender and A. H. G. Rinnooy Kan, "Bayesian stopping rules for multistart global
optimization methods", Mathematical Programming 37 (1987), weigh cost against risk in this way.
"""

from typing import NamedTuple

from sbgd_jax._local.arrays import Array, namespace, select
from sbgd_jax._local.solver import Point
from sbgd_jax._search.ranking import is_better
from sbgd_jax._search.space import Space

DISCOUNT = 0.7


class Evidence(NamedTuple):
    record: Point  # The best point when it was last clearly lowered,
    found_at: Array  # and the count of evaluations then.
    hits: Array  # The descents that reached it without starting from it.
    varied: Array  # Whether any descent has ended elsewhere.


def is_same_minimum(space: Space, points: Point, best: Point, margin: Array) -> Array:
    """Whether some points are at the best one, or as good."""
    as_good = ~is_better(best, points, margin) | space.is_same(best.x, points.x)
    return as_good & (points.value < float("inf"))


def weighed(
    space: Space,
    old: Evidence,
    best: Point,
    ended: Array,
    ends: Point,
    parents: Point,
    nfev: Array,
    margin: Array,
) -> Evidence:
    """After the descents that have `ended`. Each began as a hop from its parent, if it has one."""
    xp, new = namespace(best.x), is_better(best, old.record, margin)
    reached = is_same_minimum(space, ends, best, margin)
    hit = reached & ~is_same_minimum(space, parents, best, margin)
    return Evidence(
        select(new, best, old.record),
        xp.where(new, nfev, old.found_at),
        xp.where(new, 0, old.hits) + hit.sum(),
        old.varied | (new & (old.hits > 0)) | (ended & ~reached).any(),
    )


def is_enough(evidence: Evidence, nfev: Array, patience: Array) -> Array:
    returns = namespace(nfev).maximum(evidence.hits - 1, 0)
    return nfev - evidence.found_at >= patience * DISCOUNT**returns
