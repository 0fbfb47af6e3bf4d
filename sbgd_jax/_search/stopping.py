"""When a search turns to polishing, when it ends, and what it then reports."""

from typing import Any, NamedTuple

from sbgd_jax._search import archive
from sbgd_jax._search.backend import Array
from sbgd_jax._search.descent import BAD_GRADIENT, CONVERGED, DROPPED, GOING, UNBOUNDED
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space, distance
from sbgd_jax._search.state import (
    DONE,
    KINDS,
    POLISH,
    Goal,
    Search,
    is_impossible,
    is_settled,
    slack_of,
)
from sbgd_jax._swarm.status import Findings

# The hits needed: if a wide cloud is one of them; if one has had its say; and before that.
_BACKED_HITS, _HITS, _MANY_HITS = 2, 4, 12
_DESCENTS_FOR_EACH_MINIMUM = 24
_DOUBT = 4  # A target that is not met says that there is more to find: ask for this much more.
_HOPELESS = 30_000  # Evaluations without a finite value.


def _has_had_enough(xp: Any, plan: Plan, goal: Goal, search: Search) -> Array:
    """Whether the best minimum keeps coming back, or nothing better has come for long."""
    ledger, kinds = search.ledger, xp.minimum((search.archive.heights < xp.inf).sum(), KINDS)
    since = ledger.nfev - ledger.found_at
    hits = xp.where(search.cloud.runs > 0, _HITS, _MANY_HITS)
    hits = xp.where(ledger.backed, _BACKED_HITS, hits)
    doubt = xp.where(goal.target > -xp.inf, _DOUBT, 1)
    confirmed = search.champion.hits >= doubt * hits
    confirmed &= ledger.descents >= doubt * _DESCENTS_FOR_EACH_MINIMUM * kinds
    patience = xp.where(search.best.height < xp.inf, (1 + doubt) // 2 * plan.patience, _HOPELESS)
    tried_all = search.started >= goal.n_starts
    return tried_all & (since >= ledger.found_at) & (confirmed | (since >= patience))


def review(xp: Any, plan: Plan, goal: Goal, search: Search) -> Search:
    """Begin or end the polishing. If that leaves much of a budget, the search goes on."""
    ledger, stored = search.ledger, search.archive
    left, settled = goal.max_evals - ledger.nfev, is_settled(xp, search)
    reached = (search.best.height <= goal.target) | (settled & (ledger.verdict == UNBOUNDED))
    enough = ~goal.spends & _has_had_enough(xp, plan, goal, search)
    closing = (ledger.closing | reached | enough | (left <= ledger.reserve)) & (ledger.nfev > 0)

    rough = ((stored.ends == DROPPED) & (stored.heights < xp.inf)).any()
    rough |= (search.roles >= POLISH).any()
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

    minima: Array  # [K, d]; NaN in unused rows.
    heights: Array
    x: Array
    counts: dict[str, Array]
    findings: Findings


def conclude(xp: Any, space: Space, goal: Goal, search: Search) -> Found:
    """The report of a search, wherever it has stopped."""
    best, stored, champion = search.best, search.archive, search.champion
    others = (stored.ends == CONVERGED) & ~archive.same(xp, space, best.x, stored.points)
    # Rounding leaves the bottom of a smooth valley level for this far.
    floor = 100 * float(xp.finfo(best.x.dtype).eps) ** 0.5
    level = stored.heights <= best.height + slack_of(xp, search)
    others &= ~(level & (distance(xp, space, best.x, stored.points) < floor))
    heights = xp.concatenate([best.height[None], xp.where(others, stored.heights, xp.inf)])
    order = xp.argsort(heights, stable=True)
    points = xp.concatenate([best.x, stored.points], axis=1).T[order]
    heights = heights[order]
    verdict = xp.where(is_settled(xp, search), search.ledger.verdict, GOING)
    finite = best.height < xp.inf
    findings = Findings(
        bad_setting=is_impossible(space, goal),
        not_finite=~finite,
        target=best.height <= goal.target,
        unbounded=verdict == UNBOUNDED,
        bad_gradient=verdict == BAD_GRADIENT,
        converged=verdict == CONVERGED,
        max_evals=True,
    )
    met = best.height >= champion.height - slack_of(xp, search)
    met |= archive.same(xp, space, champion.x, best.x)[0]
    hits = xp.where(met, champion.hits, 0)
    hits = xp.where(verdict == CONVERGED, xp.maximum(hits, 1), hits)
    ledger = search.ledger
    counts = {"nit": ledger.turns, "nfev": ledger.nfev, "njev": ledger.njev, "n_hits": hits}
    points = xp.where(heights[:, None] < xp.inf, points, xp.nan)
    return Found(points, heights, best.x[:, 0], counts, findings)
