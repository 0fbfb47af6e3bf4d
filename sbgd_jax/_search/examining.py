"""The turns that make sure of minima: refining the ends of descents, and testing them.

The best point always comes first. Before the search ends, the lowest ends in the archive follow,
for as long as they have taken only a share of the evaluations.
"""

from sbgd_jax._local import solver, verify
from sbgd_jax._local.geometry import is_near, precision
from sbgd_jax._local.solver import CONVERGED, GOING, STALLED, Descent, Evaluation, Point, Tolerance
from sbgd_jax._runtime.arrays import Array, barrier, namespace, part_at, select
from sbgd_jax._search import derivatives
from sbgd_jax._search.minima import archived, is_better, only, place_of_best
from sbgd_jax._search.state import NEAR, Examination, Search, Setup, Verdict, affordable

LISTING_SHARE = 0.25  # The minima other than the best may take this share of the evaluations.
# A test may take ROUNDS rounds of `verify`, and the last test of the best point LAST_ROUNDS.
ROUNDS, LAST_ROUNDS = 2, 10
TIE = 30  # Two tested fits are equal within this many times the noise level.


def _standard(setup: Setup, x: Array, violation: Array = 0.0) -> verify.Standard:
    unit, noise = setup.space.unit_at(x), setup.problem.noise or None
    near = NEAR * verify.size_of(x, unit)
    standard = verify.Standard(unit, setup.space.x0, near, violation=violation, precision=noise)
    return standard._replace(integers=setup.plan.integer_mask)


def begin(
    setup: Setup, points: Point, has_best: Array, is_last: Array, listing: Array
) -> Examination:
    """The examination of one point in each lane. A lane whose point has no value stays idle."""
    plan, space, xp = setup.plan, setup.space, namespace(points.x)
    ending, descent = xp.where(points.value < xp.inf, GOING, STALLED), None
    if plan.refiner is not None:
        descent = plan.refiner.init(points.x, space.unit_at(points.x), plan.blank(xp))
        descent = descent._replace(ending=ending)
    test = verify.begin(plan.tester, _standard(setup, points.x), points, plan.blank(xp))
    return Examination(points, descent, test._replace(ending=ending), has_best, is_last, listing)


def _may_list(setup: Setup, search: Search, values: Array) -> Array:
    """Whether minima may be tested. A fit as good as the best always may: the guess may mean it.

    So may the end of every descent of a local search, since the user has asked for each.
    """
    ties = values <= search.best.value + search.margin(setup.plan.shape.by_differences)
    has_share = search.examination.listing < LISTING_SHARE * search.nfev
    return has_share | (ties & setup.plan.is_fit) | (not setup.plan.explores)


def waiting(setup: Setup, search: Search) -> Array:
    """The places of the archive that can have a test."""
    x, value, tested = search.archive
    is_new = (value < float("inf")) & ~tested & ~setup.space.is_same(search.best.x, x)
    return is_new & _may_list(setup, search, value)


def choose(setup: Setup, search: Search) -> Search:
    """Give the lanes the best point if it is untested, and at the end also those that wait."""
    plan, space, old = setup.plan, setup.space, search.examination
    places, has_best = namespace(search.best.x).arange(plan.lanes), search.ending(space) == GOING
    has_best &= search.best.violation == 0
    others = waiting(setup, search) & old.is_last
    takes = others & (others.cumsum() - 1 + has_best == places[:, None])
    points = only(takes.any(1), part_at(search.archive.points, takes.argmax(1)))
    points = barrier(select((places == 0) & has_best, part_at(search.best, None), points))
    return search._replace(
        archive=search.archive.without(takes.any(0)),
        examination=begin(setup, points, has_best, old.is_last, old.listing),
    )


def _going(setup: Setup, search: Search, ending: Array) -> Array:
    """The lanes that go on. The other minima get only what the best one can spare."""
    plan, now, xp = setup.plan, search.examination, namespace(ending)
    left = setup.goal.max_evals - search.nfev
    is_best = (xp.arange(plan.lanes) == 0) & now.has_best
    rounds = xp.where((is_best & now.is_last) | (not plan.explores), LAST_ROUNDS, ROUNDS)
    who = (ending == GOING) & (search.turns - search.agenda.since < rounds * plan.round_length)
    spare = _may_list(setup, search, now.points.value)
    spare &= left > plan.usual_test * (who & is_best).any()
    return affordable(who & (is_best | spare), plan.price(precise=True), left)


def _evaluate(
    setup: Setup, search: Search, asks: Descent | verify.Test
) -> tuple[Search, Evaluation, Array]:
    (plan, space, _, problem, _), now = setup, search.examination
    wanted = _going(setup, search, asks.ending)
    new, counts = derivatives.evaluate(problem, plan, space, asks, wanted, precise=True)
    others = wanted.sum() - (wanted[0] & now.has_best)
    now = now._replace(listing=now.listing + others * plan.price(precise=True))
    return search.counted(counts)._replace(examination=now), new, wanted


def refine(setup: Setup, search: Search) -> Search:
    """One trial of the refiner's."""
    refiner, (points, old, *_) = setup.plan.refiner, search.examination
    assert old is not None and refiner is not None
    search, new, wanted = _evaluate(setup, search, old)
    old = old._replace(ending=namespace(wanted).where(wanted, GOING, STALLED))
    finest = precision(points.x) * _standard(setup, points.x).near
    descent = solver.advance(refiner, old, new, setup.space.box, Tolerance(finest, 0.0))
    return search._replace(examination=search.examination._replace(descent=descent))


def refined(setup: Setup, search: Search) -> Search:
    """Begin the test from the refiner's ends."""
    points, descent, _, *rest = search.examination
    assert descent is not None
    points = select(descent.point.value < float("inf"), descent.point, points)
    return search._replace(examination=begin(setup, points, *rest))


def test(setup: Setup, search: Search) -> Search:
    """One trial of the test of a minimum."""
    space, old = setup.space, search.examination.test
    search, new, wanted = _evaluate(setup, search, old)
    xp, violation = namespace(wanted), precision(old.trial) * search.exploration.scales.constraints
    standard = _standard(setup, old.origin.x, violation)
    paused = old._replace(ending=xp.where(wanted, GOING, STALLED))
    told = verify.tell(setup.plan.tester, standard, space.box, paused, new)
    told = told._replace(ending=xp.where(wanted, told.ending, old.ending))
    return search._replace(examination=search.examination._replace(test=told))


def record(setup: Setup, search: Search) -> Search:
    """Keep what the tests have found. Another minimum may have turned out to be the best."""
    now, xp = search.examination, namespace(search.best.x)
    ending = now.test.ending
    results = now.test.most_exact(0.0) if setup.plan.refiner is None else now.test.result
    endless = (ending == GOING) & (now.test.turns >= LAST_ROUNDS * setup.plan.round_length)
    ending = xp.where(endless, STALLED, ending)

    lowest, rival = place_of_best(results), select(now.has_best, part_at(results, 0), search.best)
    beats = is_better(part_at(results, lowest), rival, search.margin())
    # At a cusp another lane may end a digit lower, which is no reason to give up a finished test.
    is_same = is_near(rival.x, results.x[lowest], _standard(setup, rival.x).near)
    beats &= ~(is_same & now.has_best & (ending[0] == CONVERGED))
    place, takes = xp.where(beats, lowest, 0), beats | now.has_best
    verdicts = Verdict(results.x, ending, xp.where(ending == GOING, 0, now.test.noise))
    verdict = part_at(verdicts, place)
    # A sum of squares that is mere noise is a perfect fit, and as good as any other.
    is_perfect = (results.value <= TIE * now.test.noise) & (setup.plan.shape.residuals > 0)
    passed = only(
        ending == CONVERGED, results._replace(value=xp.where(is_perfect, 0, results.value))
    )
    return search._replace(
        best=select(takes, part_at(results, place), search.best),
        verdict=select(takes, verdict, search.verdict),
        archive=archived(setup.space, search.archive, passed, tested=True),
    )
