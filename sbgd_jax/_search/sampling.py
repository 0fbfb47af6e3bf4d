"""The turns that need values alone: ask for samples, and tell their values."""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._search import evolution, hopping
from sbgd_jax._search.model import Answer
from sbgd_jax._search.penalty import ranked
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import jump
from sbgd_jax._search.state import (
    DONE,
    GUEST,
    HOP,
    RECENT,
    SCREEN,
    SEPARATE_GUEST,
    Errand,
    Search,
    Task,
    is_infeasible,
    slack_of,
)
from sbgd_jax._search.turns import count_in, schedule

# Shares of the time, beside 1 for descents. Each kind gets more while it pays.
_SCREEN_AHEAD, _SCREEN_AT_LEAST = 1.0, 0.03
_CLOUD_AHEAD, _CLOUD_AT_FIRST, _CLOUD_AT_LEAST = 3.0, 0.5, 0.05


_MOST_MISSES = 1 << 20


class Samples(NamedTuple):
    points: Array
    z: Array  # The random numbers behind them.
    log: Array


def ask_samples(ops: Backend, plan: Plan, task: Task, search: Search) -> Samples:
    """The cloud's points, or those to screen, of which the goal's starts are the first."""
    xp, (space, goal), cloud, n = ops.xp, task, search.cloud, plan.samples

    def to_screen() -> Samples:
        points, log = hopping.candidates(ops, space, search.homes, n)
        places = search.ledger.nfev + xp.arange(n)
        given = xp.take(goal.starts, places, axis=1, mode="clip")
        return Samples(xp.where(places < goal.n_starts, given, points), points, log)

    def of_cloud() -> Samples:
        z = ops.normal(len(space.x0), n).astype(space.x0.dtype)
        points = jump(xp, space, cloud.mean, evolution.steps(ops, cloud, z), cloud.log)
        return Samples(points, z, xp.zeros(n, bool))

    return ops.either(
        search.ledger.phase == SCREEN, to_screen, of_cloud, Samples(space.x0, space.x0, True)
    )


def tell_samples(
    ops: Backend, plan: Plan, task: Task, search: Search, samples: Samples, answer: Answer
) -> Search:
    """Keep the good samples as seeds, or move the cloud."""
    xp, screens = ops.xp, search.ledger.phase == SCREEN
    heights = xp.where(xp.isfinite(answer.value), answer.value, xp.inf)
    if answer.rows is not None:
        worst = answer.rows.violations(xp).max(0)
        heights = ranked(xp, heights, worst <= 0, worst)
    search = count_in(xp, plan, search, samples.points, heights, plan.samples, 0)
    changes = ops.either(
        screens,
        lambda: _screen(xp, task, search, samples, heights),
        lambda: _evolve(ops, plan, task, search, samples, heights),
        _changes(search),
    )
    search = search._replace(**changes)
    ledger, dim = search.ledger, len(search.best.x)

    # Blind samples find little in many dimensions, unless coordinates can be mended one by one.
    recent = ledger.misses * plan.samples < RECENT * dim
    screening = xp.where(recent, _SCREEN_AHEAD, min(max(15 / dim**2, _SCREEN_AT_LEAST), 0.5))
    slack, runs = slack_of(xp, search), search.cloud.runs
    ahead = xp.where(ledger.hopped < ledger.evolved - slack, 1, _CLOUD_AHEAD)
    behind = xp.maximum(_CLOUD_AT_FIRST * min(20 / dim, 1) / (1 + runs), _CLOUD_AT_LEAST)
    clouds = xp.where(ledger.evolved < ledger.unaided - slack, xp.minimum(ahead, 1 + runs), behind)
    share = xp.where(screens, screening, clouds)
    return schedule(xp, plan, task.goal, search, plan.samples / share)


def _changes(search: Search, **changes: Any) -> dict[str, Any]:
    """The parts of the state that samples can change."""
    return {
        name: getattr(search, name) for name in ("ledger", "homes", "seeds", "cloud", "waiting")
    } | changes


def _screen(
    xp: Any, task: Task, search: Search, samples: Samples, heights: Array
) -> dict[str, Any]:
    ledger, homes, half = search.ledger, search.homes, len(heights) // 2
    # The goal's starts get descents anyway, and a second one would count as a separate hit.
    drawn = ledger.nfev - len(heights) + xp.arange(half) >= task.goal.n_starts
    anywhere = samples.points[:, :half], xp.where(drawn, heights[:half], xp.inf), samples.log[:half]
    seeds = hopping.deal(xp, search.seeds, *anywhere)
    # A sample below the leader takes its place at once, so that such gains add up.
    index, leader = heights.argmin(), homes.heights.min()
    x, gains = (
        column(xp, samples.points, index),
        (heights[index] < leader - slack_of(xp, search)) & (leader < xp.inf),
    )
    place = gains & (xp.arange(len(homes.heights)) == homes.heights.argmin())
    homes = homes._replace(
        x=xp.where(place, x, homes.x), heights=xp.where(place, heights[index], homes.heights)
    )
    known = (ledger.reference < xp.inf) | is_infeasible(xp, search, search.best.height)
    reference = xp.where(known, ledger.reference, search.best.height)
    ledger = ledger._replace(
        reference=reference, misses=xp.where(gains, 0, xp.minimum(ledger.misses + 1, _MOST_MISSES))
    )
    waiting = _queued(xp, search.waiting, gains, Errand(x, heights[index], HOP))
    return _changes(search, ledger=ledger, homes=homes, seeds=seeds, waiting=waiting)


def _queued(xp: Any, old: Errand, wanted: Array, new: Errand) -> Errand:
    """There is room for one errand: a wide cloud's end before any other, and then the lower."""
    old_first, new_first = (errand.role == SEPARATE_GUEST for errand in (old, new))
    better = xp.where(old_first == new_first, new.height <= old.height, new_first)
    takes = wanted & (new.height < xp.inf) & (better | ~(old.height < xp.inf))
    return Errand(*(xp.where(takes, *pair) for pair in zip(new, old, strict=True)))


def _evolve(
    ops: Backend, plan: Plan, task: Task, search: Search, samples: Samples, heights: Array
) -> dict[str, Any]:
    xp, best, ledger, slack = ops.xp, search.best, search.ledger, slack_of(ops.xp, search)
    cloud, spread = evolution.record(ops, search.cloud, samples.z, samples.points, heights)
    whole = cloud.turn >= cloud.turns
    cloud = ops.when(whole, lambda old: evolution.adapt(ops, task.space, plan.samples, old), cloud)
    cloud, over, narrower = evolution.review(xp, task.space, cloud, spread, best, slack)
    over &= whole
    role = xp.where(over & cloud.wide, SEPARATE_GUEST, GUEST)
    waiting = _queued(xp, search.waiting, over | narrower, Errand(cloud.best, cloud.height, role))
    # Polished by values alone, it spares the user the gradient's compilation.
    done = over & (ledger.njev == 0) & (cloud.height <= task.goal.target)
    ledger = ledger._replace(
        evolved=xp.where(cloud.wide, xp.minimum(ledger.evolved, cloud.height), ledger.evolved),
        phase=xp.where(done, DONE, ledger.phase),
    )

    def next_cloud(old: evolution.Cloud) -> evolution.Cloud:
        worst = xp.full_like(best.height, xp.inf)
        return evolution.begin(ops, task.space, plan.dense, old.runs + 1, best.x, worst)

    return _changes(search, ledger=ledger, cloud=ops.when(over, next_cloud, cloud), waiting=waiting)
