"""When a search turns to polishing, when it ends, and what it then reports."""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array
from sbgd_jax._search import archive
from sbgd_jax._search.descent import BAD_GRADIENT, CONVERGED, DROPPED, GOING, SHORT, UNBOUNDED
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space, distance
from sbgd_jax._search.state import (
    DONE,
    KINDS,
    POLISH,
    Goal,
    Search,
    Task,
    is_impossible,
    is_infeasible,
    is_settled,
    is_tested,
    slack_of,
)
from sbgd_jax._swarm.status import Findings

# The hits needed: if a wide cloud is one of them; if one has had its say; and before that.
_BACKED_HITS, _HITS, _MANY_HITS = 2, 4, 12
_HITS_OF_A_FIT = 6  # In place of the last: a fit gives its clouds little time.
_DESCENTS_FOR_EACH_MINIMUM = 24
_DOUBT = 4  # A target that is not met says that there is more to find: ask for this much more.
_DOUBT_OF_A_FIT, _EXPLAINED = 16, 0.3
_HOPELESS = 30_000  # Evaluations without a finite value.
_HOPELESS_STEPS = 1500  # Without a feasible point: for each coordinate, and ten more.


def _is_poor(xp: Any, search: Search, kinds: Array) -> Array:
    """Whether the best fit is one of many, and not far below the usual one, as fits to noise."""
    best, ledger, heights = search.best.height, search.ledger, search.archive.heights
    twins = (heights <= best + slack_of(xp, search)).all()
    plain = twins & (10 * search.champion.hits > ledger.descents)  # As in a level valley.
    return (kinds >= KINDS // 2) & (best > _EXPLAINED * ledger.usual) & ~plain


def _has_had_enough(xp: Any, plan: Plan, goal: Goal, search: Search) -> Array:
    """Whether the best minimum keeps coming back, or nothing better has come for long."""
    ledger, kinds = search.ledger, xp.minimum((search.archive.heights < xp.inf).sum(), KINDS)
    since = ledger.nfev - ledger.found_at
    hits = xp.where(
        search.cloud.runs > 0, _HITS, _HITS_OF_A_FIT if plan.form.squares else _MANY_HITS
    )
    hits = xp.where(ledger.backed, _BACKED_HITS, hits)
    doubt = xp.where(goal.target > -xp.inf, _DOUBT, 1)
    if plan.form.squares:
        doubt = xp.where(_is_poor(xp, search, kinds), _DOUBT_OF_A_FIT, doubt)
    confirmed = search.champion.hits >= doubt * hits
    confirmed &= ledger.descents >= doubt * _DESCENTS_FOR_EACH_MINIMUM * kinds
    patience = xp.where(
        search.best.height < xp.inf, xp.minimum((1 + doubt) // 2, 3) * plan.patience, _HOPELESS
    )
    # Feasibility is smoother than most objectives, and more descents seldom help.
    hopeless = is_infeasible(xp, search, search.best.height)
    hopeless &= ledger.njev >= _HOPELESS_STEPS * (10 + min(len(search.best.x), 100))
    tried_all = search.started >= goal.n_starts
    return tried_all & (hopeless | (since >= ledger.found_at) & (confirmed | (since >= patience)))


def _verdict(xp: Any, space: Space, search: Search) -> Array:
    """What is known of the best point. A descent that ran off from it leaves nothing to test."""
    ledger = search.ledger
    ran_off = is_settled(xp, search) & (ledger.verdict == UNBOUNDED)
    return xp.where(
        ran_off, UNBOUNDED, xp.where(is_tested(xp, space, search), ledger.outcome, GOING)
    )


def review(xp: Any, plan: Plan, task: Task, search: Search) -> Search:
    """Begin or end the polishing. If that leaves much of a budget, the search goes on."""
    ledger, stored, goal = search.ledger, search.archive, task.goal
    left, settled = goal.max_evals - ledger.nfev, is_settled(xp, search)
    reached = (search.best.height <= goal.target) | (_verdict(xp, task.space, search) == UNBOUNDED)
    enough = ~goal.spends & _has_had_enough(xp, plan, goal, search)
    closing = (ledger.closing | reached | enough | (left <= ledger.reserve)) & (ledger.nfev > 0)

    rough = ((stored.ends == DROPPED) & (stored.heights < xp.inf)).any()
    rough |= (search.roles >= POLISH).any() | ~is_tested(xp, task.space, search)
    rough |= archive.untested(xp, task.space, stored, search.best.x).min() < xp.inf
    closed = closing & settled & (reached | ~rough)
    reopens = closed & goal.spends & ~reached & (left > goal.max_evals // 50)
    ledger = ledger._replace(
        closing=closing & ~reopens,
        reserve=xp.where(reopens, xp.minimum(left // 2, ledger.reserve), ledger.reserve),
        phase=xp.where(closed & ~reopens, DONE, ledger.phase),
    )
    return search._replace(ledger=ledger)


class Found(NamedTuple):
    """What a search reports. The best point comes first among the minima."""

    minima: Array  # [K, d]; a row of infinite height is unused.
    heights: Array
    x: Array
    counts: dict[str, Array]
    findings: Findings


def _is_repeat(xp: Any, space: Space, search: Search, points: Array, heights: Array) -> Array:
    """Which of the minima lie where rounding leaves the valley of a lower one level."""
    eps, x = float(xp.finfo(points.dtype).eps), search.best.x
    finite = xp.where(heights < xp.inf, heights, 0)
    scale = (
        xp.where(search.ledger.reference < xp.inf, search.ledger.reference, finite[0]) - finite[0]
    )
    grain = 30 * eps * (1 + (abs(x) / space.unit).max()) * scale + eps**0.8 * abs(finite)
    apart = distance(xp, space, points.T[:, :, None], points, 3 * eps**0.5)
    level = (apart < 100 * eps**0.5) & (finite - finite[:, None] <= grain)
    places = xp.arange(len(heights))
    before = xp.where(
        places[:, None] < places, heights[:, None] <= heights, heights[:, None] < heights
    )
    return (level & before).any(0)


def conclude(xp: Any, space: Space, goal: Goal, search: Search) -> Found:
    """The report of a search, wherever it has stopped."""
    best, stored, champion = search.best, search.archive, search.champion
    others = (stored.ends == CONVERGED) & ~archive.same(xp, space, best.x, stored.points)
    heights = xp.concatenate([best.height[None], xp.where(others, stored.heights, xp.inf)])
    points = xp.concatenate([best.x, stored.points], axis=1)
    heights = xp.where(_is_repeat(xp, space, search, points, heights), xp.inf, heights)
    infeasible = is_infeasible(xp, search, best.height)
    heights = xp.where(infeasible, xp.inf, xp.maximum(heights, best.height))
    order = xp.argsort(heights, stable=True)
    points, heights = points.T[order], heights[order]
    verdict = _verdict(xp, space, search)
    finite = best.height < xp.inf
    findings = Findings(
        bad_setting=is_impossible(space, goal),
        not_finite=~finite,
        infeasible=infeasible,
        target=best.height <= goal.target,
        unbounded=verdict == UNBOUNDED,
        bad_gradient=verdict == BAD_GRADIENT,
        bad_step=verdict == SHORT,
        converged=verdict == CONVERGED,
        max_evals=True,
    )
    met = best.height >= champion.height - slack_of(xp, search)
    met |= archive.same(xp, space, champion.x, best.x)[0]
    hits = xp.where(met, champion.hits, 0)
    hits = xp.where(verdict == CONVERGED, xp.maximum(hits, 1), hits)
    ledger = search.ledger
    counts = {"nit": ledger.turns, "nfev": ledger.nfev, "njev": ledger.njev, "n_hits": hits}
    return Found(points, heights, best.x[:, 0], counts, findings)
