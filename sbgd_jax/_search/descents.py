"""The descents of a search: where they start, and when the hopeless ones are dropped.

A fresh start lies anywhere in the region. A hop starts from the incumbent, which is the best end of
a descent in this run, as in monotonic basin hopping. It moves a few coordinates, or all of them, by
a random distance. When a run has stalled, its incumbent is forgotten, so that the next run is a
separate try. Each start is the lowest of a few candidates of its kind, which costs no gradients.

A descent that ends on level ground, where some coordinate has no effect, shows that the region may
have the wrong scale. Wide starts, whose coordinates have any size and either sign, look beyond it.
A model may be very slow so far from a guess, so they begin only once the best point or most ends
are level. A fit without a guess always has some, and the more the more ends are level.

Descents run side by side in lanes, and each has a mass. In Lu, Tadmor and Zenginoglu, an agent
sheds mass to the lowest one in proportion to its height above it. A descent that is judged by
height alone would die before it could show its worth, so here the gap to the incumbent is weighed
against the progress of the last step:

    eta = SLOW gap / (SLOW gap + progress),  mass <- mass (1 - eta^2).

References: R. H. Leary, "Global optimization on funneling landscapes", Journal of Global
Optimization 18 (2000). For the choice among candidates, A. H. G. Rinnooy Kan and G. T. Timmer,
"Stochastic global optimization methods", Mathematical Programming 39 (1987). J. Lu, E. Tadmor and
A. Zenginoglu, "Swarm-based gradient descent method for non-convex optimization", Communications of
the AMS 4 (2024). For starts over many decades, A. Raue and others, "Lessons learned from
quantitative dynamical modeling in systems biology", PLoS ONE 8 (2013).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbgd_jax._local import solver
from sbgd_jax._local.solver import GOING, STALLED, Descent, Point
from sbgd_jax._runtime.arrays import Array, if_any, namespace, positive_or_one, select
from sbgd_jax._runtime.draws import Draws
from sbgd_jax._search.ground import Ground, unknown_ground
from sbgd_jax._search.minima import Evidence, better_of, is_better, none_like
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space

FRESH_SHARE = 0.25  # This share of the starts is fresh, and the others are hops.
FRESH_AT_FIRST = 8  # Each run begins with so many fresh starts, which suffice for a single basin.
SHAKE_SHARE = 1 / 3  # This share of the hops moves all coordinates. The others move about one.
SHORTEST_HOP, LONGEST_HOP = 0.1, 4  # In units. The lengths between are log-uniform.
# A run has stalled after STALL d + STALL_AT_LEAST descents without a gain. A run that took longer
# than that to find its incumbent gets as long again.
STALL, STALL_AT_LEAST = 10, 50
LOG_SHARE = 0.7  # This share of the starts uses the log scale, where there is one.
LEAST_WIDE, MOST_WIDE = 0.125, 0.75  # Shares of the starts.
DECADES = 8  # The most by which a wide start goes beyond both the guess and 1.
SLOW = 2e-3  # A step that gains this share of the gap costs a quarter of the mass.
LEAST_MASS = 0.01  # Below this, a descent is dropped.
CAREFUL = 0.1  # A factor on the first step from a user's start, which may lie in a narrow basin.


class Run(NamedTuple):
    incumbent: Point
    descents: Array
    improved: Array  # The count of descents at the last gain.


def run_after(run: Run, end: Point, count: Array, margin: Array) -> tuple[Run, Array]:
    """The run after `count` more descents with this best end, and whether it has begun anew."""
    xp, descents = namespace(end.x), run.descents + count
    improved = xp.where(is_better(end, run.incumbent, margin), descents, run.improved)
    run = Run(better_of(end, run.incumbent), descents, improved)
    stalled = descents - improved > xp.maximum(improved, STALL * len(end.x) + STALL_AT_LEAST)
    return select(stalled, Run(none_like(end), 0 * descents, 0 * descents), run), stalled


def wide_share(space: Space, evidence: Evidence, is_fit: bool) -> Array:
    """The share of the next starts that is wide."""
    xp, share = namespace(space.x0), evidence.level_share
    is_lost = (share > 1 / 2) | ((evidence.hits == 0) & (evidence.level_hits > 0))
    usual = xp.where(is_fit & ~space.has_guess, xp.clip(2 * share, LEAST_WIDE, MOST_WIDE), 0)
    return xp.where(is_lost & (share > 0), MOST_WIDE, usual)


def candidates(
    draws: Draws, space: Space, run: Run, share: Array, lanes: int, each: int
) -> tuple[Array, Array]:
    """Points [lanes, each, d], of which a `share` is wide, and whether a lane's are fresh."""
    offsets, coins = draws.uniform(2, lanes, each, len(space.x0))
    anew, *dials = draws.uniform(4, lanes, 1, 1)
    fresh = (anew < FRESH_SHARE) | (run.descents < FRESH_AT_FIRST) | (run.incumbent.value == np.inf)
    x = new_starts(space, run.incumbent.x, fresh, offsets, coins, dials)

    def widened(x: Array) -> Array:
        xp, (sizes, signs) = namespace(x), draws.uniform(2, *x.shape)
        anywhere = space.at_any_size(sizes, signs, DECADES * dials[1])
        return xp.where(wide & (fresh | (x != run.incumbent.x)), anywhere, x)

    wide = dials[2] < share
    return if_any(wide, widened, x), fresh[:, 0, 0]


def new_starts(
    space: Space, x: Array, fresh: Array, offsets: Array, coins: Array, dials: Sequence[Array]
) -> Array:
    """Starts [..., d] that are `fresh` [..., 1], or else hops from x.

    The other arguments are uniform in [0, 1]. Each start has three `dials` [..., 1].
    """
    xp, dim, (kind, length, log) = namespace(space.x0), len(space.x0), dials
    offsets, log = 2 * offsets - 1, log < LOG_SHARE
    few = coins <= xp.maximum(coins.min(-1, keepdims=True), 1 / dim)
    shortest = SHORTEST_HOP
    if space.integers is not None:  # No descent moves an integer and the rest together.
        shortest = xp.where(space.integers, xp.minimum(1 / space.unit, shortest), shortest)
    step = LONGEST_HOP * (shortest / LONGEST_HOP) ** length * offsets
    step = xp.where(few | (kind < SHAKE_SHARE), step, 0)
    return xp.where(fresh, space.scattered(offsets, log), space.hopped(x, step * space.free, log))


class Lanes(NamedTuple):
    descent: Descent
    parent: Point  # The minimum from which each has hopped, if any.
    given: Array  # Whether it began at one of the user's starts.
    ground: Ground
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
    descent = plan.explorer.init(x, unit, plan.blank(xp))
    ground, age = unknown_ground(x), xp.zeros(len(x), "int32")
    return Lanes(descent, parent, given, ground, mass=xp.ones_like(x[:, 0]), age=age)


def idle_lanes(plan: Plan, space: Space) -> Lanes:
    xp = namespace(space.x0)
    x = xp.tile(space.x0, (plan.lanes, 1))
    parent = solver.unevaluated(x, plan.blank(xp).value)
    lanes = begun_lanes(plan, space, x, parent, given=xp.zeros(len(x), bool))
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

    # A descent that is near the incumbent and no lower would only find that minimum again.
    returns = space.is_same(incumbent.x, point.x) & is_better(incumbent, point) & (age > 1)
    crawls = age > plan.longest_descent
    drops = ((mass < LEAST_MASS) | returns | crawls) & is_better(best, point)
    return old._replace(descent=descent, mass=mass, age=age).ended(drops)
