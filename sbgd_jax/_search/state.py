"""What a search is given, and what it carries from turn to turn."""

from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._descent import curvature
from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._descent.line import Point
from sbgd_jax._descent.state import Polish
from sbgd_jax._search import archive, descent, evolution, model, penalty, testing
from sbgd_jax._search.hopping import Homes, Seeds
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space

# The kinds of turn. The first three evaluate points, and share the time between them.
SCREEN, EVOLVE, DESCEND, RENEW, DONE = range(5)
# Why a lane descends. A guest's end is stored, and is no home. A test's steps are the polish's.
FRESH, HOP, GUEST, SEPARATE_GUEST, POLISH, VERIFY, TEST = range(7)

NO_LIMIT = 2**31 - 1
RECENT = 200  # For this many samples a coordinate, a gain from screening counts as recent.
KINDS = 8  # More distinct minima than this make a problem count as no harder.
_HEAD_START = 30  # Turns of descent before the first cloud, which an easy problem does not need.


class Goal(NamedTuple):
    """Where to begin, and when to stop."""

    starts: Array  # [d, m]: x0, the user's starts, and padding.
    n_starts: Array
    max_evals: Array
    target: Array  # -inf for none.
    spends: Array = np.True_  # Whether to go on to the limit, whatever the evidence.
    exchange: Array = np.True_  # Whether agents shed mass.


class Task(NamedTuple):
    """What stays the same through a search."""

    space: Space
    goal: Goal


class Errand(NamedTuple):
    """A point that waits for a free lane; none if its height is +inf."""

    x: Array
    height: Array
    role: Array


class Ledger(NamedTuple):
    """The counts, and the search's course."""

    phase: Array  # The kind of the next turn.
    turns: Array
    nfev: Array
    njev: Array
    owed: Array  # [3], each kind's time over its share. The one with the least is next.
    steps: Array  # Turns of descent since the last renewal.
    misses: Array  # Turns of screening since one beat the leader.
    descents: Array  # Since the champion was found,
    found_at: Array  # and `nfev` then.
    reserve: Array  # The evaluations kept for polishing.
    closing: Array  # Whether it has turned to polishing.
    verdict: Array  # How the last descent that finished at the best point ended,
    vouched: Array  # and the best height then.
    checking: Array  # The best height when the last such descent was ordered.
    tested: Point  # The best point when it was last tested,
    outcome: Array  # and how that ended.
    backed: Array  # Whether a wide cloud ended at the champion.
    reference: Array  # The height of the first good sample, as a scale for the others.
    grain: Array  # The rounding of the best height, where a model tells it.
    usual: Array  # For a fit, about the median height at which fresh descents end.
    evolved: Array  # The least heights that wide clouds,
    unaided: Array  # hopping alone,
    hopped: Array  # and any hopping have reached.


class Search(NamedTuple):
    """All of the state."""

    ledger: Ledger
    best: Point  # [d, 1], of all that were evaluated.
    lanes: descent.Lanes
    roles: Array
    homes: Homes
    seeds: Seeds
    cloud: evolution.Cloud
    waiting: Errand
    started: Array  # How many of the goal's starts have had a lane.
    archive: archive.Archive
    champion: archive.Champion
    test: Polish


def is_impossible(space: Space, goal: Goal) -> Array:
    """Whether traced settings leave nothing to evaluate."""
    return (space.lower is not None and (space.lower > space.upper).any()) | (goal.max_evals < 1)


def new_search(ops: Backend, plan: Plan, space: Space, goal: Goal, height_dtype: Any) -> Search:
    """The state before the first turn."""
    xp, x0, n = ops.xp, space.x0, plan.lanes
    worst, zero = xp.full((), xp.inf, height_dtype), xp.zeros((), "int32")
    points, heights = xp.tile(x0, (1, n)), xp.full(n, worst)
    lead = 0 if plan.opening else _HEAD_START * plan.turn_cost * (1 + 7 * plan.hurries)
    first = xp.where(
        goal.max_evals >= 2 * plan.samples + plan.differences * n, zero + SCREEN, RENEW
    )
    ledger = Ledger(
        phase=xp.where(is_impossible(space, goal), DONE, first),
        turns=zero,
        nfev=zero,
        njev=zero,
        owed=xp.asarray([lead * plan.hurries, lead, plan.opening], "float32"),
        steps=zero,
        misses=zero + len(x0) * RECENT // plan.samples + 1,
        descents=zero,
        found_at=zero,
        reserve=xp.minimum(goal.max_evals // 3, plan.turn_evals * (400 + 40 * min(len(x0), 20))),
        closing=zero > 0,
        verdict=zero,
        vouched=worst,
        checking=worst,
        tested=Point(x0, worst),
        outcome=zero,
        backed=zero > 0,
        reference=worst,
        grain=xp.zeros_like(worst),
        usual=worst,
        evolved=worst,
        unaided=worst,
        hopped=worst,
    )
    memory: Any = (
        model.blank(xp, plan.form, points, worst)
        if plan.form.has_model
        else curvature.blank(xp, points, plan.dense)
    )
    return Search(
        ledger,
        Point(x0, worst),
        descent.idle(xp, points, worst, memory),
        xp.full(n, GUEST, "int32"),
        Homes(points, heights, zero, zero, xp.zeros((), x0.dtype), zero > 0),
        Seeds(points, heights, xp.zeros(n, bool)),
        evolution.begin(ops, space, plan.dense, zero, x0, worst),
        Errand(x0, worst, zero),
        zero,
        *archive.empty(xp, max(plan.max_minima, KINDS), x0, worst),
        testing.begin(xp, space, x0, worst),
    )


def _precision(xp: Any, search: Search) -> tuple[float, Array]:
    best = search.best.height
    eps = max(float(xp.finfo(kind.dtype).eps) for kind in (best, search.best.x))
    return eps, xp.where(best < xp.inf, best, 0)


def tie_of(xp: Any, search: Search) -> Array:
    """Heights that differ from the best by less than this may do so by rounding alone."""
    eps, best = _precision(xp, search)
    return eps**0.8 * abs(best) + search.ledger.grain


def slack_of(xp: Any, search: Search) -> Array:
    """Heights that differ by less than this are equal, as far as a descent can tell."""
    (eps, best), reference = _precision(xp, search), search.ledger.reference
    scale = xp.where(reference < xp.inf, reference, best) - best
    return eps**0.8 * abs(best) + eps**1.5 * scale + search.ledger.grain


def is_infeasible(xp: Any, search: Search, heights: Array) -> Array:
    """Whether these are the heights of points that violate a constraint."""
    if getattr(search.lanes.memory, "penalty", None) is None:
        return xp.zeros(heights.shape, bool)
    return (heights > penalty.ceiling(xp, heights.dtype)) & (heights < xp.inf)


def is_tested(xp: Any, space: Space, search: Search) -> Array:
    """Whether the best point has been through the test of a minimum, but for its last digits."""
    (x, height), tested = search.best, search.ledger.tested
    close = (abs(x - tested.x) <= 1e-6 * xp.minimum(space.unit, abs(x - space.x0))).all()
    level = (height >= tested.height - slack_of(xp, search)) | is_infeasible(xp, search, height)
    return level | (close & (tested.height < xp.inf))


def is_settled(xp: Any, search: Search) -> Array:
    """Whether a descent has finished at the best point, or that is infeasible and needs none."""
    height = search.best.height
    level = height >= search.ledger.vouched - slack_of(xp, search)
    return level | is_infeasible(xp, search, height)
