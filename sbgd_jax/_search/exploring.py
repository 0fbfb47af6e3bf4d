"""The turns that look for minima: restarting lanes, descending in them, and evolving."""

from sbgd_jax._local import solver
from sbgd_jax._local.geometry import DIGITS, precision
from sbgd_jax._local.solver import Evaluation, Point, Tolerance
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    finite_or_zero,
    namespace,
    part_at,
    select,
    when,
)
from sbgd_jax._search import derivatives, descents, evolution, ground, minima
from sbgd_jax._search.derivatives import Counts
from sbgd_jax._search.minima import best_of, is_better, only, place_of_best, ranked
from sbgd_jax._search.state import Exploration, Scales, Search, Setup, affordable

_FINER = 10  # Descents converge this much further than the margin, so that their ends agree.
# The ends of a local fit need not agree, and with forward differences each step costs many calls.
# With this share of the digits of its value, it is within a small part of a standard error.
_ROUGH_DIGITS = 2 / 3


def begin(setup: Setup) -> Exploration:
    plan, space, xp = setup.plan, setup.space, namespace(setup.space.x0)
    idle, zero = descents.idle_lanes(plan, space), xp.zeros((), "int32")
    nowhere = part_at(idle.parent, 0)
    strategy = evolution.begin(setup.draws, space, zero, nowhere) if plan.evolves else None
    scales = Scales(nowhere.value, nowhere.value, xp.zeros(plan.shape.constraints, space.x0.dtype))
    return Exploration(idle, descents.Run(nowhere, zero, zero), zero, strategy, nowhere, scales)


def _with(search: Search, **changes: object) -> Search:
    return search._replace(exploration=search.exploration._replace(**changes))  # type: ignore[arg-type]


def sample(setup: Setup, search: Search, x: Array, wanted: Array) -> tuple[Search, Point]:
    """A turn of values alone, at the points that are `wanted`."""
    points = ranked(x, setup.problem.values(x, wanted), wanted)
    return search.counted(Counts(wanted.sum(), 0)).offered(points), points


def restart(setup: Setup, search: Search) -> Search:
    """Start descents in the free lanes: from the queued point, the goal's starts, or new ones."""
    (plan, space, goal, _, _), xp, old = setup, namespace(search.best.x), search.exploration
    free = ~old.lanes.running
    hosts = free & (free.cumsum() == 1) & (old.queued.value < xp.inf)
    free &= ~hosts & ~goal.is_met_by(search.best)
    places = old.started + free.cumsum() - 1
    given = free & (places < goal.n_starts)

    x, hops = goal.starts[xp.clip(places, 0, len(goal.starts) - 1)], xp.zeros_like(free)
    if plan.explores:
        search, drawn, fresh = _drawn_starts(setup, search, free & ~given)
        x, hops = select(given, x, drawn), ~(fresh | given | hosts)
    x = barrier(select(hosts, old.queued.x, x))
    parents = old.run.incumbent._replace(x=xp.broadcast_to(old.run.incumbent.x, x.shape))
    begun = descents.begun_lanes(plan, space, x, only(hops, parents), given)
    return _with(
        search,
        lanes=select((free if plan.explores else given) | hosts, begun, old.lanes),
        started=old.started + given.sum(),
        queued=only(~hosts.any(), old.queued),
    )


def _drawn_starts(setup: Setup, search: Search, who: Array) -> tuple[Search, Array, Array]:
    """For some lanes, the best of a few new candidates, and whether those were fresh."""
    (plan, space, goal, _, draws), xp, each = setup, namespace(who), setup.plan.candidates
    wide = descents.wide_share(space, search.evidence, plan.is_fit)
    x, fresh = descents.candidates(draws, space, search.exploration.run, wide, plan.lanes, each)
    spare = goal.max_evals - search.nfev - search.agenda.reserve - plan.lanes * plan.price(False)
    wanted = xp.repeat(affordable(who, each, spare), each)
    search, points = sample(setup, search, x.reshape(plan.lanes * each, -1), wanted)
    by_lane = Point(x, *(part.reshape(plan.lanes, each) for part in points[1:]))
    return search, x[xp.arange(plan.lanes), place_of_best(by_lane)], fresh


def descend(setup: Setup, search: Search) -> Search:
    """One trial in each running lane."""
    (plan, space, goal, problem, _), xp = setup, namespace(search.best.x)
    old, descent = search.exploration, search.exploration.lanes.descent
    wanted = affordable(old.lanes.running, plan.price(False), goal.max_evals - search.nfev)
    new, counts = derivatives.evaluate(problem, plan, space, descent, wanted, precise=False)
    scales = _measured(old.scales, new, wanted)

    # Once the target is met, a gain that is lost in rounding beside the lead over it is not needed.
    eps, met = precision(search.best.x, search.best.value), goal.is_met_by(search.best)
    past = xp.where(met, finite_or_zero(goal.target - search.best.value), 0)
    is_rough = plan.shape.by_differences and plan.refiner is not None and not plan.explores
    share = eps**_ROUGH_DIGITS if is_rough else eps**DIGITS / _FINER
    reduction = share * abs(finite_or_zero(descent.point.value)) + eps * past
    step = eps**DIGITS * xp.minimum(descent.unit, space.scale_at(descent.point.x))
    tolerance = Tolerance(step, reduction, violation=eps * scales.constraints)
    descent = solver.advance(plan.explorer, descent, new, space.box, tolerance)

    search = search.counted(counts).offered(descent.point)
    best, incumbent, sheds = search.best, old.run.incumbent, goal.exchange
    moved = descents.advanced_lanes(plan, space, old.lanes, descent, wanted, incumbent, best, sheds)
    moved = moved.ended(goal.is_met_by(best) & ~goal.is_met_by(descent.point))
    arrived = wanted & (descent.point.x == old.lanes.descent.trial).all(-1)
    seen = ground.seen(space, descent.point.x, new, old.lanes.parent, old.lanes.ground)
    moved = moved._replace(ground=select(arrived, seen, old.lanes.ground))
    first = (scales.value == xp.inf) & (best.violation == 0)
    scales = scales._replace(value=xp.where(first, best.value, scales.value))
    is_best = arrived & (descent.point.x == best.x).all(-1)
    terms = xp.where(is_best.any(), seen.terms[is_best.argmax()], scales.terms)
    scales = scales._replace(terms=terms.astype(scales.terms.dtype))
    return _with(search, lanes=moved, scales=scales)


def _measured(old: Scales, new: Evaluation, wanted: Array) -> Scales:
    if new.constraints is None:
        return old
    xp, (values, lower, upper) = namespace(wanted), new.constraints
    room = finite_or_zero(xp.minimum(abs(values - lower), abs(values - upper)))
    # The cap keeps a start with a huge violation from excusing a real one.
    room = xp.minimum(xp.where(wanted[:, None], room, 0).max(0), 1)
    return old._replace(constraints=xp.where(old.constraints > 0, old.constraints, room))


def evolve(setup: Setup, search: Search) -> Search:
    """One batch of the evolution strategy. The end of each of its runs gets a descent."""
    (plan, space, goal, _, draws), old = setup, search.exploration
    assert old.strategy is not None
    x, z = evolution.ask(draws, space, old.strategy, plan.samples)
    search, points = sample(setup, search, x, namespace(x).ones(plan.samples, bool))
    strategy, over = evolution.tell(space, old.strategy, z, points, search.best, search.margin())
    queued = select(over | goal.is_met_by(strategy.best), strategy.best, old.queued)
    strategy = when(
        over, lambda last: evolution.begin(draws, space, last.restarts + 1, last.best), strategy
    )
    return _with(search, strategy=strategy, queued=queued)


def collect(setup: Setup, search: Search) -> Search:
    """Take in the descents that have ended."""
    space, old = setup.space, search.exploration
    margin = search.margin(setup.plan.shape.by_differences)
    ended, (descent, parents, *_, age) = old.lanes.uncollected, old.lanes
    ends = only(ended, descent.point)
    # Nothing is lower than a perfect fit, however many others there are.
    level = old.lanes.ground.is_level & ((ends.value > margin) | (not setup.plan.shape.residuals))
    evidence = minima.weighed_evidence(
        space, search.evidence, search.best, ended, level, ends, parents, search.nfev, margin
    )
    # The ends in a spike are the lowest of all, and would crowd the true minima out of the archive.
    falls = ground.falls(old.lanes.ground, old.scales.value - ends.value)
    stored = minima.archived(space, search.archive, only(~falls, ends), tested=False)
    run, is_new = descents.run_after(old.run, best_of(ends), ended.sum(), margin)
    # A hop that is under way would lead a new run back to the last one's incumbent.
    stale = is_new & (parents.value < float("inf")) & ~is_better(descent.point, parents)
    left = old.lanes.ended(stale)._replace(age=namespace(age).where(ended | stale, 0, age))
    return _with(search._replace(evidence=evidence, archive=stored), lanes=left, run=run)
