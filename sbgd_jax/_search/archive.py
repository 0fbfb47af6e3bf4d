"""The best distinct ends of descents, and how often the lowest was met."""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array, column
from sbgd_jax._search.descent import CONVERGED, DROPPED, Lanes
from sbgd_jax._search.space import Space, distance

# Points nearer than this in every coordinate, in units of the spread, are one minimum.
_SAME = 1e-3
# Among so few, one may be a stall in the best one's valley. Testing a rugged list would take long.
_FEW = 4


class Archive(NamedTuple):
    """K points [d, K], in no order. An empty place has height +inf."""

    points: Array
    heights: Array
    ends: Array  # How each descent ended,
    tested: Array  # and whether it was a test.


class Champion(NamedTuple):
    """The lowest end so far."""

    x: Array
    height: Array
    hits: Array  # The descents that reached it without starting from it.


def empty(xp: Any, size: int, x0: Array, worst: Array) -> tuple[Archive, Champion]:
    """Its empty places hold a point that is safe to compute with."""
    ends = xp.full(size, DROPPED, "int32")
    archive = Archive(xp.tile(x0, (1, size)), xp.full(size, worst), ends, xp.zeros(size, bool))
    return archive, Champion(x0, worst, ends[0] * 0)


def same(xp: Any, space: Space, x: Array, points: Array) -> Array:
    """Which of the points are the minimum x."""
    return distance(xp, space, x, points) < _SAME


def untested(xp: Any, space: Space, archive: Archive, best: Array) -> Array:
    """The heights of the other minima that wait for their test; +inf for the rest."""
    waits = (archive.ends == CONVERGED) & ~archive.tested & ~same(xp, space, best, archive.points)
    return xp.where(waits & ((archive.heights < xp.inf).sum() <= _FEW), archive.heights, xp.inf)


def admit(
    xp: Any, space: Space, archive: Archive, lanes: Lanes, who: Array, tests: Array
) -> Archive:
    """Store the lowest of some lanes that has something to add, in place of its twins."""
    twins = (
        same(xp, space, lanes.x, archive.points.T[:, :, None]) & (archive.heights < xp.inf)[:, None]
    )
    # A twin that was dropped gives way to one that converged, which rounding may leave higher.
    lower = archive.heights[:, None] <= lanes.height
    covered = (twins & lower & ((archive.ends != DROPPED)[:, None] | (lanes.end == DROPPED))).any(0)
    heights = xp.where(who & ~covered, lanes.height, xp.inf)
    index = heights.argmin()
    new = heights[index] < archive.heights.max()
    new |= (heights[index] < xp.inf) & twins[:, index].any()
    kept = xp.where(twins[:, index] & new, xp.inf, archive.heights)
    place = (xp.arange(len(kept)) == kept.argmax()) & new
    return Archive(
        xp.where(place, column(xp, lanes.x, index), archive.points),
        xp.where(place, heights[index], kept),
        xp.where(place, lanes.end[index], archive.ends),
        xp.where(place, tests[index], archive.tested),
    )


def crown(
    xp: Any, space: Space, old: Champion, lanes: Lanes, who: Array, separate: Array, slack: Array
) -> tuple[Champion, Array, Array]:
    """The champion after some lanes have ended, whether it is a new minimum, and who hit it.

    Heights within `slack` are equal. `separate` lanes owe nothing to the old champion.
    """
    heights = xp.where(who, lanes.height, xp.inf)
    index = heights.argmin()
    x, lower = column(xp, lanes.x, index), heights[index] < old.height
    new = (heights[index] < old.height - slack) & ~(
        same(xp, space, old.x, x)[0] & (old.height < xp.inf)
    )
    x, height = xp.where(lower, x, old.x), xp.minimum(heights[index], old.height)
    hit = (
        separate & (heights < xp.inf) & ((heights <= height + slack) | same(xp, space, x, lanes.x))
    )
    hits = xp.where(new, 0, old.hits) + hit.sum()
    return Champion(x, height, hits), new, hit
