"""The lowest distinct ends of descents, which become the result's `minima` once they are tested."""

from typing import NamedTuple

from sbgd_jax._local.arrays import Array, namespace, once, row
from sbgd_jax._local.solver import Point
from sbgd_jax._search.space import Space


class Archive(NamedTuple):
    """Feasible points [K, d], the lowest first. An empty place has the value +inf."""

    x: Array
    value: Array
    tested: Array  # Whether it has passed the test of a minimum.

    @property
    def points(self) -> Point:
        return Point(self.x, self.value, namespace(self.x).zeros_like(self.x[:, 0]))

    def without(self, who: Array) -> "Archive":
        xp = namespace(self.x)
        return self._replace(value=xp.where(who, xp.inf, self.value))


def empty(size: int, point: Point) -> Archive:
    xp = namespace(point.x)
    values = xp.full(size, xp.inf, point.value.dtype)
    return Archive(xp.tile(point.x, (size, 1)), values, xp.zeros(size, bool))


def merged(space: Space, old: Archive, new: Point, tested: bool) -> Archive:
    """With some points added. Of twins, a tested one is kept, or else the lower."""
    xp = namespace(old.x)
    values = xp.where(new.violation == 0, new.value, xp.inf)
    added = new.x, values, xp.full(len(values), tested)
    both = once(Archive(*map(xp.concatenate, zip(old, added, strict=True))))
    x, value, passed = both

    places = xp.arange(len(value))
    lower = xp.where(places[:, None] < places, value[:, None] <= value, value[:, None] < value)
    beats = xp.where(passed[:, None] == passed, lower, passed[:, None]) & (value < xp.inf)[:, None]
    both = both.without((beats & space.is_same(x[:, None], x)).any(0))
    return row(both, xp.argsort(both.value, stable=True)[: len(old.value)])
