"""The search's loop, and what it reports wherever it has stopped. Only it picks the next phase.

    REVIEW -> EVOLVE ... -> RESTART -> DESCEND ... -> REVIEW                        to explore
    REVIEW -> CHOOSE -> REFINE ... -> REFINED -> VERIFY ... -> RECORD -> REVIEW     to test minima
    REVIEW -> DONE

`turns_of` gives a function for each phase, which takes one turn of it. An eager search calls
them in NumPy, and `compiled.py` calls them in loops.

The best point is tested before the search ends, and also once it has stood for as long as it took
to find. So a search that is interrupted has the digits of its answer, and knows the noise level.
With `verify=False` the phases of the test are left out.

A local search has a lane for each of the user's starts, and goes through its phases once:

    RESTART -> DESCEND ... -> REVIEW -> CHOOSE -> REFINE ... -> REFINED -> VERIFY ... -> RECORD
"""

from collections.abc import Callable
from typing import NamedTuple

from sbgd_jax._local import solver
from sbgd_jax._local.geometry import DIGITS, precision
from sbgd_jax._local.solver import GOING, NOISY, UNBOUNDED
from sbgd_jax._results.status import Findings
from sbgd_jax._runtime.arrays import Array, namespace, select
from sbgd_jax._search import examining, exploring
from sbgd_jax._search.minima import Evidence, empty_archive, is_enough, is_same_minimum
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.state import NO_LIMIT, Agenda, Search, Setup, Task, Verdict

REVIEW, CHOOSE, REFINE, REFINED, VERIFY, RECORD, EVOLVE, RESTART, DESCEND, DONE = range(10)
REPEATED = (REFINE, VERIFY, EVOLVE, DESCEND)  # The other phases take one turn.

FREE_SHARE = 0.5  # When this share of the lanes has ended, those lanes start again.
REVIEW_INTERVAL = 16  # Turns of descent between two reviews.
# The evolution strategy gets one evaluation for each one of the descents, and FAVOUR times as many
# once it has had the best point. Where a gradient takes differences, both are FAVOUR^2 times more.
FAVOUR = 3
HEAD_START = 100  # The strategy waits for this many trials of descent, times sqrt(lanes).
RESERVE_SHARE = 0.15  # The most of a budget that is kept for the last test.
FIRST_TEST = 2  # No test begins before each lane has spent this many times a test's usual cost.
DOUBT = 4  # A factor on the patience while a target is not met, since there is more to find.


def begin(setup: Setup) -> Search:
    (plan, space, goal, _, _), xp = setup, namespace(setup.space.x0)
    exploration, zero = exploring.begin(setup), xp.zeros((), "int32")
    nowhere, no, is_last = exploration.queued, zero > 0, xp.asarray(not plan.explores)
    reserve = xp.minimum(RESERVE_SHARE * goal.max_evals, 2 * plan.usual_test * plan.lanes)
    reserve = reserve if plan.verifies and plan.explores else zero
    head_start = HEAD_START * plan.price(precise=False) * plan.lanes**0.5 * _evolution_share(plan)
    agenda = Agenda(
        phase=xp.where(Task(space, goal).is_impossible, DONE, zero + RESTART),
        since=zero,
        owed=xp.asarray(-head_start, "float32"),
        next_test=zero + min(FIRST_TEST * plan.usual_test * plan.lanes, NO_LIMIT),
        reserve=reserve.astype("int32"),
        hurried=no,
    )
    return Search(
        turns=zero,
        nfev=zero,
        njev=zero,
        best=nowhere,
        agenda=agenda,
        exploration=exploration,
        evidence=Evidence(nowhere, zero, zero, zero, no, xp.zeros((), "float32")),
        archive=empty_archive(plan.max_minima, nowhere),
        examination=examining.begin(setup, exploration.lanes.parent, no, is_last, zero),
        verdict=Verdict(space.x0, zero + GOING, xp.zeros_like(nowhere.value)),
    )


def try_starts(setup: Setup, search: Search) -> Search:
    """Evaluate all starts, so that the answer is no worse than one that never gets a descent."""
    (_, space, goal, _, _), xp = setup, namespace(search.best.x)
    if len(goal.starts) == 1 or not setup.plan.explores:
        return search
    wanted = xp.arange(len(goal.starts)) < xp.minimum(goal.n_starts, goal.max_evals - search.nfev)
    wanted &= search.agenda.phase != DONE
    return exploring.sample(setup, search, select(wanted, goal.starts, space.x0), wanted)[0]


def _evolution_share(plan: Plan) -> float:
    return FAVOUR**2 if plan.shape.by_differences else 1


def _then(search: Search, phase: Array, **changes: Array) -> Search:
    xp, old = namespace(search.best.x), search.agenda
    since = xp.where(phase == old.phase, old.since, search.turns)
    return search._replace(agenda=old._replace(phase=xp.asarray(phase), since=since, **changes))


def _evolves(setup: Setup, search: Search) -> Array:
    (plan, _, goal, _, _), agenda = setup, search.agenda
    room = goal.max_evals - search.nfev - plan.samples >= agenda.reserve
    due = (agenda.owed >= plan.samples) & ~agenda.hurried & plan.evolves
    # While all descents agree, there is nothing rugged for the evolution strategy to follow.
    return room & due & (search.evidence.varied | goal.spends) & ~goal.is_met_by(search.best)


def _is_test_due(setup: Setup, search: Search) -> Array:
    """Whether to test the best point although the search goes on.

    That is so once the point has stood for as long as it took to find, or if a descent crawls, from
    which the test's thorough descent then takes over.
    """
    plan, lanes = setup.plan, search.exploration.lanes
    has_stood = search.evidence.found_at <= search.nfev // 2
    crawls = (lanes.running & (lanes.age > plan.longest_descent)).any()
    due = has_stood | crawls
    if plan.shape.by_differences:
        # A black box is tested early, to show any noise. With a budget to spend it has only the
        # last test, since tests by differences would take half of that budget.
        due = (due | (search.verdict.ending == GOING)) & ~setup.goal.spends
    return due & (search.nfev >= search.agenda.next_test)


def _review(setup: Setup, search: Search) -> Search:
    """Collect the ends of descents, and decide whether to test, to stop or to explore."""
    (plan, space, goal, _, _), xp = setup, namespace(search.best.x)
    search = exploring.collect(setup, search)
    agenda, now, left = search.agenda, search.exploration, goal.max_evals - search.nfev
    ending, met = search.ending(space), goal.is_met_by(search.best)

    patience = plan.patience * xp.where(goal.target > -xp.inf, DOUBT, 1.0)
    tried_all = (now.started >= goal.n_starts) & ~(now.lanes.running & now.lanes.given).any()
    convinced = tried_all & is_enough(search.evidence, search.nfev, patience)
    enough = (~goal.spends & (convinced | (ending == NOISY))) | (ending == UNBOUNDED)
    closing = enough | (left <= agenda.reserve) | agenda.hurried

    untested = (ending == GOING) & (search.best.violation == 0)
    tests = untested & (closing | _is_test_due(setup, search))
    tests |= closing & examining.waiting(setup, search).any()
    tests &= ~met & (left >= plan.price(precise=True)) & plan.verifies

    # A point that meets the target needs no test, but its descent goes on to the end.
    descends = (now.lanes.running & goal.is_met_by(now.lanes.descent.point)).any()
    descends |= goal.is_met_by(now.queued)
    done = xp.where(met, ~descends, enough) | (left < plan.price(precise=False))

    phase = xp.where(_evolves(setup, search), EVOLVE, RESTART)
    phase = xp.where(tests, CHOOSE, xp.where(done, DONE, phase))
    # If the last test leaves some of a budget, the search goes on, and keeps half of that.
    reserve = xp.where(closing & ~tests, xp.minimum(agenda.reserve, left // 2), agenda.reserve)
    search = search._replace(examination=search.examination._replace(is_last=closing))
    return _then(search, phase, reserve=reserve, hurried=agenda.hurried & tests)


def _evolve(setup: Setup, search: Search) -> Search:
    xp, search = namespace(search.best.x), exploring.evolve(setup, search)
    search = _then(search, EVOLVE, owed=search.agenda.owed - setup.plan.samples)
    return _then(search, xp.where(_evolves(setup, search), EVOLVE, RESTART))


def _restart(setup: Setup, search: Search) -> Search:
    return _then(exploring.restart(setup, search), DESCEND)


def _descend(setup: Setup, old: Search) -> Search:
    (plan, _, goal, _, _), xp, agenda = setup, namespace(old.best.x), old.agenda
    search = exploring.descend(setup, old)
    free, strategy = (~search.exploration.lanes.running).sum(), search.exploration.strategy
    pauses = free >= xp.where(goal.is_met_by(search.best), 1, FREE_SHARE) * plan.lanes
    pauses |= (search.turns - agenda.since >= REVIEW_INTERVAL) | agenda.hurried
    pauses |= goal.max_evals - search.nfev - plan.price(precise=False) < agenda.reserve

    leads = strategy is not None and strategy.has_led
    share = _evolution_share(plan) * xp.where(leads, FAVOUR, 1)
    owed = agenda.owed + share * (search.nfev - old.nfev)
    return _then(search, xp.where(pauses, REVIEW, DESCEND), owed=owed)


def _descend_locally(setup: Setup, old: Search) -> Search:
    (plan, _, goal, _, _), xp, search = setup, namespace(old.best.x), exploring.descend(setup, old)
    goes_on = search.exploration.lanes.running.any() & ~old.agenda.hurried
    goes_on &= goal.max_evals - search.nfev >= plan.price(precise=False)
    # A descent that crawls gives way to the test, which can tell a minimum from an asymptote.
    goes_on &= search.turns < plan.longest_local_descent
    return _then(search, xp.where(goes_on, DESCEND, REVIEW))


def _review_locally(setup: Setup, search: Search) -> Search:
    return _then(exploring.collect(setup, search), CHOOSE if setup.plan.verifies else DONE)


def _choose(setup: Setup, search: Search) -> Search:
    phase = VERIFY if setup.plan.refiner is None else REFINE
    return _then(examining.choose(setup, search), phase)


def _refine(setup: Setup, search: Search) -> Search:
    xp, search = namespace(search.best.x), examining.refine(setup, search)
    descent = search.examination.descent
    assert descent is not None
    return _then(search, xp.where((descent.ending == GOING).any(), REFINE, REFINED))


def _refined(setup: Setup, search: Search) -> Search:
    return _then(examining.refined(setup, search), VERIFY)


def _verify(setup: Setup, search: Search) -> Search:
    xp, after = namespace(search.best.x), examining.test(setup, search)
    goes_on = (after.examination.test.ending == GOING).any() & (after.turns > search.turns)
    return _then(after, xp.where(goes_on, VERIFY, RECORD))


def _record(setup: Setup, search: Search) -> Search:
    doubled = 2 * namespace(search.best.x).minimum(search.nfev, NO_LIMIT // 2)
    phase = REVIEW if setup.plan.explores else DONE
    return _then(examining.record(setup, search), phase, next_test=doubled)


def turns_of(plan: Plan) -> dict[int, Callable[[Setup, Search], Search]]:
    """The phases that this plan has, in the order in which they follow each other."""
    refining = {} if plan.refiner is None else {REFINE: _refine, REFINED: _refined}
    testing = (
        {CHOOSE: _choose, **refining, VERIFY: _verify, RECORD: _record} if plan.verifies else {}
    )
    if not plan.explores:
        return {RESTART: _restart, DESCEND: _descend_locally, REVIEW: _review_locally, **testing}
    evolving = {EVOLVE: _evolve} if plan.evolves else {}
    return {REVIEW: _review, **testing, **evolving, RESTART: _restart, DESCEND: _descend}


class Found(NamedTuple):
    """The result of a search. Its answer comes first among the minima."""

    minima: Array  # [K, d]; a row whose value is +inf is unused.
    values: Array
    counts: dict[str, Array]
    findings: Findings

    @property
    def x(self) -> Array:
        return self.minima[0]


def conclude(plan: Plan, task: Task, search: Search) -> Found:
    (space, goal), best, stored = task, search.best, search.archive
    xp, margin, verdict = namespace(best.x), search.margin(), search.ending(space)
    feasible, finite = best.violation == 0, best.value < xp.inf
    # A fault of the function holds for the points that have had no test too.
    last = search.verdict.ending
    verdict = xp.where((last == solver.BAD_GRADIENT) | (last == solver.NOISY), last, verdict)
    listed = (stored.tested | (not plan.verifies)) & ~space.is_same(best.x, stored.x)
    others = xp.where(listed, xp.maximum(stored.value, best.value), xp.inf)
    x = xp.concatenate([best.x[None], stored.x])
    values = xp.concatenate([xp.where(feasible, best.value, xp.inf)[None], others])
    coarse = search.margin(plan.shape.by_differences)
    met = is_same_minimum(space, search.evidence.record, best, coarse)
    hits = xp.maximum(xp.where(met, search.evidence.hits, 0), verdict == solver.CONVERGED)
    # Without a test, the best point is at rest if a descent has ended there.
    untested = not plan.verifies and is_same_minimum(space, stored.points, best, coarse).any()
    keys = values
    if plan.is_fit:
        # Of equal fits, as when a sign is free, the guess says which is meant.
        distances = abs((x - space.x0) / space.unit).sum(-1)
        # Tested fits have their last digits, and a huge first value must not make them all ties.
        rounding = (
            precision(best.x) ** DIGITS * abs(best.value) + examining.TIE * search.verdict.noise
        )
        margin = xp.minimum(margin, rounding) if plan.verifies else margin
        equal = (values <= best.value + margin) & ((verdict == solver.CONVERGED) | untested)
        nearest = xp.where(equal, distances, xp.inf).argmin()
        values = xp.where(equal & (values < xp.inf), best.value, values)
        # Each of those was a descent's end, even if that descent hopped there from another.
        hits = xp.where(search.evidence.hits > 0, xp.maximum(hits, equal.sum()), hits)
        keys = xp.where(xp.arange(len(values)) == nearest, -xp.inf, values)
    order = xp.argsort(keys, stable=True)[: plan.max_minima]

    findings = Findings(
        bad_setting=task.is_impossible,
        not_finite=~finite,
        infeasible=~feasible,
        noisy=verdict == solver.NOISY,
        target=best.value <= goal.target,
        unbounded=verdict == solver.UNBOUNDED,
        # Differences that the values contradict show a kink, and no fault of the user's.
        bad_gradient=(verdict == solver.BAD_GRADIENT) & (not plan.shape.by_differences),
        bad_step=(verdict == solver.STALLED) | (verdict == solver.BAD_GRADIENT),
        untested=untested,
        converged=verdict == solver.CONVERGED,
        max_evals=True,
    )
    counts = {"nit": search.turns, "nfev": search.nfev, "njev": search.njev, "n_hits": hits}
    return Found(x[order], values[order], counts, findings)
