"""The turn that evaluates nothing: lanes that have ended report, and start again."""

from typing import Any

from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._descent.line import Point
from sbgd_jax._search import archive, descent, hopping, stopping, testing
from sbgd_jax._search.descent import DROPPED, GOING
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space, distance
from sbgd_jax._search.state import (
    FRESH,
    GUEST,
    HOP,
    POLISH,
    SEPARATE_GUEST,
    TEST,
    VERIFY,
    Search,
    Task,
    is_infeasible,
    is_settled,
    is_tested,
    slack_of,
)
from sbgd_jax._search.turns import schedule

_MERGE = 1e-4  # An agent this near the leader, and no lower, is on its way there.
_PATIENT = 200  # Steps, and 30 more for each coordinate, after which a descent is a crawl.
_CAREFUL, _GUESSED = 1e-3, 1e-2  # The first radius at a point that is good already, and at a guess.


def renew(ops: Backend, plan: Plan, task: Task, search: Search) -> Search:
    """Collect the ends, decide whether to go on, and fill the free lanes."""
    xp, space = ops.xp, task.space
    search = search._replace(lanes=_cut_short(xp, space, search))
    free = search.lanes.end != GOING
    # The archive takes one end at a time, so polished minima queue for it.
    polished = free & _finishes(search.roles)
    free &= ~polished | (xp.arange(len(free)) == polished.argmax())
    search = ops.shortcut(
        ~free.any(), lambda search: _collect(xp, plan, space, search, free), search
    )
    search = stopping.review(xp, plan, task, search)
    search = ops.shortcut(
        ~free.any(), lambda search: _refill(ops, plan, task, search, free), search
    )
    ledger = search.ledger._replace(steps=search.ledger.steps * 0)
    return schedule(xp, plan, task.goal, search._replace(ledger=ledger), 0)


def _finishes(roles: Array) -> Array:
    return (roles == POLISH) | (roles == TEST)


def _cut_short(xp: Any, space: Space, search: Search) -> descent.Lanes:
    """Drop the agents that merge with the leader, and those that crawl, except the best."""
    lanes, homes = search.lanes, search.homes
    leader = column(xp, homes.x, homes.heights.argmin())
    near = distance(xp, space, leader, lanes.x) < _MERGE
    merges = near & (lanes.height >= homes.heights.min()) & (search.roles < POLISH)
    merges &= lanes.age > 3  # It may have been sent to descend from a leader that was only sampled.
    crawls = (lanes.age > _PATIENT + 30 * min(len(leader), 100)) & (search.roles < VERIFY)
    drops = (merges | crawls) & (lanes.end == GOING) & (lanes.height > search.best.height)
    return lanes._replace(end=xp.where(drops, DROPPED, lanes.end))


def _collect(xp: Any, plan: Plan, space: Space, search: Search, free: Array) -> Search:
    lanes, roles, homes, ledger = search.lanes, search.roles, search.homes, search.ledger
    slack, best, ended = slack_of(xp, search), search.best.height, free & (lanes.age > 0)
    leader = column(xp, homes.x, homes.heights.argmin())
    pioneers = (lanes.height < homes.heights.min() - slack) & ~archive.same(
        xp, space, leader, lanes.x
    )
    separate = (roles == FRESH) | (roles == SEPARATE_GUEST) | ((roles == HOP) & pioneers)
    champion, new, hits = archive.crown(xp, space, search.champion, lanes, ended, separate, slack)
    worthy = ended & (~ledger.closing | ((roles >= POLISH) & (lanes.end != DROPPED)))
    worthy &= ~is_infeasible(xp, search, lanes.height)
    if plan.form.squares:  # Those that were dropped in haste would fill the archive with twins.
        worthy &= (lanes.end != DROPPED) | descent.are_patient(len(free))
    worthy &= _finishes(roles) | ~(worthy & _finishes(roles)).any()

    # Hopping goes on from a cloud's end where clouds are ahead, and can then claim no credit.
    lowest = xp.where(ended & (roles == SEPARATE_GUEST), lanes.height, xp.inf).min()
    helps = lowest < xp.minimum(ledger.unaided, homes.heights.min()) - slack
    hopped = xp.where(roles < GUEST, lanes.height, xp.inf).min()
    unaided = xp.where(homes.helped, ledger.unaided, xp.minimum(ledger.unaided, hopped))
    homes = hopping.settle(
        xp,
        homes,
        lanes,
        ended & ((roles < GUEST) | (helps & (lanes.height == lowest))),
        roles == HOP,
        slack,
    )
    homes = homes._replace(helped=homes.helped | helps)
    homes, over = hopping.restart_if_stalled(xp, homes)

    # A second evaluation of the best point, in another program, may round to a higher value.
    heights = xp.where(roles >= VERIFY, xp.minimum(lanes.height, ledger.checking), lanes.height)
    verdict = xp.where(ended & (heights <= best + slack), lanes.end, GOING).max()
    vouches = (verdict > DROPPED) & ~is_settled(xp, search)
    outcome = xp.where(ended & (roles == TEST) & (heights <= best + slack), lanes.end, GOING).max()
    ledger = ledger._replace(
        tested=Point(
            *(
                xp.where(outcome > GOING, *pair)
                for pair in zip(search.best, ledger.tested, strict=True)
            )
        ),
        outcome=xp.where(outcome > GOING, outcome, ledger.outcome),
        descents=xp.where(new, 0, ledger.descents + ended.sum()),
        found_at=xp.where(new, ledger.nfev, ledger.found_at),
        evolved=xp.minimum(ledger.evolved, lowest),
        unaided=unaided,
        hopped=xp.minimum(ledger.hopped, hopped),
        backed=(ledger.backed & ~new) | (hits & (roles == SEPARATE_GUEST)).any(),
        verdict=xp.where(vouches, verdict, ledger.verdict),
        vouched=xp.where(vouches, best, ledger.vouched),
    )
    if plan.form.squares:
        usual = _towards_median(xp, ledger.usual, lanes.height, ended & (roles == FRESH))
        # A far better fit that turns up during the polishing has yet to be searched round.
        leaps = champion.height < 0.9 * search.champion.height
        ledger = ledger._replace(usual=usual, closing=ledger.closing & ~(new & leaps))
    return search._replace(
        ledger=ledger,
        roles=xp.where(free | (over & (roles == HOP)), GUEST, roles),
        homes=homes,
        archive=archive.admit(xp, space, search.archive, lanes, worthy, roles == TEST),
        champion=champion,
    )


def _towards_median(xp: Any, old: Array, heights: Array, who: Array) -> Array:
    """A running median of positive heights: each one moves it by a fixed factor."""
    who = who & (heights < xp.inf)
    votes = xp.where(who, xp.where(heights > old, 1, -1), 0).sum()
    return xp.where(old < xp.inf, old * 1.1**votes, xp.where(who, heights, xp.inf).min())


def _refill(ops: Backend, plan: Plan, task: Task, search: Search, free: Array) -> Search:
    """The goal's starts go first, and one errand; the other free lanes hop."""
    xp, (space, goal) = ops.xp, task
    x, radius, log, fresh, seeded, revisits = hopping.propose(
        ops, space, search.homes, search.seeds, search.champion
    )
    search, errand, role, wanted = _errand(xp, task, search, free.any())
    test, first = search.test, errand.x
    if not plan.form.constraints:  # With them, the lane begins the polish once it has multipliers.
        tests = wanted & (role == TEST)
        test = ops.when(tests, lambda _: testing.begin(xp, space, *errand), test)
        first = xp.where(tests, test.line.trial[:, None], first)
    runs = free & (xp.arange(len(free)) == free.argmax()) & wanted
    places = search.started + xp.cumsum(free & ~runs) - 1
    given = free & ~runs & (places < goal.n_starts)
    x = xp.where(runs, first, xp.where(given, xp.take(goal.starts, places, axis=1, mode="clip"), x))
    radius = xp.where(runs, _CAREFUL, xp.where(given, _GUESSED, radius))
    roles = xp.where(runs, role, xp.where(fresh | given, FRESH, xp.where(revisits, GUEST, HOP)))
    used = free & seeded & ~runs & ~given
    return search._replace(
        lanes=descent.start(
            xp, search.lanes, free, x, radius.astype(x.dtype), log | (runs & (role < VERIFY))
        ),
        roles=xp.where(free, roles, search.roles),
        seeds=search.seeds._replace(heights=xp.where(used, xp.inf, search.seeds.heights)),
        test=test,
        started=search.started + given.sum(),
    )


def _errand(
    xp: Any, task: Task, search: Search, possible: Array
) -> tuple[Search, Point, Array, Array]:
    """A point that needs a lane, that lane's role, and whether there is one."""
    ledger, stored, waiting, best = search.ledger, search.archive, search.waiting, search.best
    busy = (search.lanes.end == GOING) & (
        (search.roles == VERIFY) | (search.lanes.height <= best.height)
    )
    closes, settled = possible & ledger.closing, is_settled(xp, search)
    # There is one test at a time, of the best point first. A target that is met needs none.
    may_test = closes & settled & (best.height > task.goal.target) & ~(search.roles == TEST).any()
    tests_best = may_test & ~is_tested(xp, task.space, search)
    checks = tests_best | (closes & ~settled & ~busy.any())
    untested = archive.untested(xp, task.space, stored, best.x)
    tests = may_test & ~checks & (untested.min() < xp.inf) & ~(search.roles == POLISH).any()
    rough = xp.where(tests, untested, xp.where(stored.ends == DROPPED, stored.heights, xp.inf))
    takes = closes & ~checks & (rough.min() < xp.inf)
    hosts = possible & ~checks & ~takes & (waiting.height < xp.inf)
    taken = takes & (xp.arange(len(rough)) == rough.argmin())
    search = search._replace(
        ledger=ledger._replace(
            checking=xp.where(checks, best.height, xp.where(tests, xp.inf, ledger.checking))
        ),
        archive=stored._replace(heights=xp.where(taken, xp.inf, stored.heights)),
        waiting=waiting._replace(height=xp.where(hosts, xp.inf, waiting.height)),
    )
    x = xp.where(takes, column(xp, stored.points, rough.argmin()), waiting.x)
    point = Point(xp.where(checks, best.x, x), xp.where(checks, best.height, rough.min()))
    role = xp.where(checks, VERIFY, xp.where(takes, POLISH, waiting.role))
    return search, point, xp.where(tests_best | tests, TEST, role), checks | takes | hosts
