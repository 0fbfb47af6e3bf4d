"""Where descents start: random restarts, and monotonic basin hopping.

A fresh start lies anywhere in the region. A hop starts from the incumbent, which is the best end of
a descent in this run. It moves a few coordinates, or all of them, by a random distance. When a
run has stalled, its incumbent is forgotten, so that the next run is a separate try.

Each start is the lowest of a few candidates of its kind, which costs values and no gradients.

References: R. H. Leary, "Global optimization on funneling landscapes", Journal of Global
Optimization 18 (2000). For the choice among candidates, A. H. G. Rinnooy Kan and G. T. Timmer,
"Stochastic global optimization methods", Mathematical Programming 39 (1987).
"""

from typing import NamedTuple

from sbgd_jax._local import solver
from sbgd_jax._local.solver import GOING, STALLED, Descent, Point
from sbgd_jax._runtime.arrays import Array, namespace, positive_or_one, select
from sbgd_jax._search.minima import better_of, is_better, none_like
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Draws, Space

FRESH_SHARE = 0.25  # Of the starts.
FRESH_AT_FIRST = 8  # In each run. A problem with one basin needs no others.
SHAKE_SHARE = 1 / 3  # Of the hops, that move all coordinates. The others move about one.
SHORTEST_HOP, LONGEST_HOP = 0.1, 4  # In units. The lengths between are log-uniform.
# A run has stalled after so many descents without a gain: for each coordinate, and besides. One
# that took longer than that to find its incumbent gets as long again.
STALL, STALL_AT_LEAST = 10, 50
LOG_SHARE = 0.7  # Of the starts, that use the log scale where there is one.


class Run(NamedTuple):
    incumbent: Point
    descents: Array
    improved: Array  # Their count at the last gain.


def run_after(run: Run, end: Point, count: Array, margin: Array) -> tuple[Run, Array]:
    """The run after `count` more descents with this best end, and whether it has begun anew."""
    xp, descents = namespace(end.x), run.descents + count
    improved = xp.where(is_better(end, run.incumbent, margin), descents, run.improved)
    run = Run(better_of(end, run.incumbent), descents, improved)
    stalled = descents - improved > xp.maximum(improved, STALL * len(end.x) + STALL_AT_LEAST)
    return select(stalled, Run(none_like(end), 0 * descents, 0 * descents), run), stalled


def candidates(draws: Draws, space: Space, run: Run, lanes: int, each: int) -> tuple[Array, Array]:
    """Points [lanes, each, d], and for each lane whether they are fresh."""
    xp, dim = namespace(space.x0), len(space.x0)
    offsets, coins = draws.uniform(2, lanes, each, dim)
    anew, kind, length, log = draws.uniform(4, lanes, 1, 1)
    offsets, log = 2 * offsets - 1, log < LOG_SHARE

    few = coins <= xp.maximum(coins.min(-1, keepdims=True), 1 / dim)
    shortest = SHORTEST_HOP
    if space.integers is not None:  # No descent moves an integer and the rest together.
        shortest = xp.where(space.integers, xp.minimum(1 / space.unit, shortest), shortest)
    step = LONGEST_HOP * (shortest / LONGEST_HOP) ** length * offsets
    step = xp.where(few | (kind < SHAKE_SHARE), step, 0)
    hops = space.hopped(run.incumbent.x, step * space.free, log)
    fresh = (anew < FRESH_SHARE) | (run.descents < FRESH_AT_FIRST) | (run.incumbent.value == xp.inf)
    return xp.where(fresh, space.scattered(offsets, log), hops), fresh[:, 0, 0]


SLOW = 2e-3  # A step that gains this share of the gap costs a quarter of the mass.
LEAST_MASS = 0.01  # Below this, a descent is dropped.
CAREFUL = 0.1  # A factor on the first step from a user's start, which may lie in a narrow basin.


class Lanes(NamedTuple):
    descent: Descent
    parent: Point  # The minimum from which each has hopped, if any.
    given: Array  # Whether it began at one of the user's starts.
    mass: Array
    age: Array  # In turns. It is 0 once the end has been collected.

    @property
    def running(self) -> Array:
        return self.descent.ending == GOING

    @property
    def uncollected(self) -> Array:
        return ~self.running & (self.age > 0)

    def ended(self, who: Array) -> "Lanes":
        ending = namespace(who).where(who & self.running, STALLED, self.descent.ending)
        return self._replace(descent=self.descent._replace(ending=ending))


def begun_lanes(plan: Plan, space: Space, x: Array, parent: Point, given: Array) -> Lanes:
    xp = namespace(x)
    unit = select(given, CAREFUL * space.unit_at(x), space.unit_at(x))
    return Lanes(
        plan.explorer.init(x, unit, plan.blank(xp)),
        parent,
        given,
        xp.ones_like(x[:, 0]),
        xp.zeros(len(x), "int32"),
    )


def idle_lanes(plan: Plan, space: Space) -> Lanes:
    xp = namespace(space.x0)
    x = xp.tile(space.x0, (plan.lanes, 1))
    lanes = begun_lanes(
        plan, space, x, solver.unevaluated(x, plan.blank(xp).value), xp.zeros(len(x), bool)
    )
    return lanes.ended(lanes.running)


def advanced_lanes(
    plan: Plan,
    space: Space,
    old: Lanes,
    descent: Descent,
    who: Array,
    incumbent: Point,
    best: Point,
    sheds: Array,
) -> Lanes:
    """The lanes after a turn. The one that has the best point is never dropped."""
    xp, point, age = namespace(who), descent.point, old.age + who
    progress = xp.fmax(old.descent.point.value - point.value, descent.predicted)
    gap = xp.where(incumbent.violation == 0, SLOW * xp.maximum(point.value - incumbent.value, 0), 0)
    eta = gap / positive_or_one(gap + progress)
    mass = xp.where(sheds, old.mass * (1 - eta * eta), 1)

    # Near the incumbent and no lower, a descent is on its way there.
    returns = space.is_same(incumbent.x, point.x) & is_better(incumbent, point) & (age > 1)
    crawls = age > plan.round_length
    drops = ((mass < LEAST_MASS) | returns | crawls) & is_better(best, point)
    return old._replace(descent=descent, mass=mass, age=age).ended(drops)
