"""The test of each trial that came to rest: agents also rest where there is no minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._descent import polish
from sbgd_jax._descent.evidence import is_coarse
from sbgd_jax._descent.line import Point
from sbgd_jax._descent.state import BAD_GRADIENT, GOING, SHORT, UNBOUNDED, Bar, Polish
from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import Swarm, best, indices, lowest, tally
from sbgd_jax._swarm.status import Findings
from sbgd_jax._swarm.stop import Limits

# A minimum within this share of the starts' reach is near; with a coarse stop rule, ten times it.
_NEAR = 3e-3
# Where the descent can be finished, the bar is these shares of the best start's way and gain.
_NEAR_IF_FINISHING, _GAIN_IF_FINISHING = 1e-3, 1e-6
_TOLERANCES_IN_A_UNIT = 1e4  # As with the default tol_residual and spread.
_DIVERGED = 1e6  # Times the size of the starts.
_TURNS_FOR_A_STEP = 32  # What a finish may evaluate for each iteration that is left, at least.


class Origin(NamedTuple):
    """What each trial's starts tell about its scales."""

    low: jax.Array  # [B, d], the box round them.
    high: jax.Array
    x: jax.Array  # The best of them.
    height: jax.Array


def origin_of(swarm: Swarm) -> Origin:
    """Of a swarm that has its first heights."""
    finite = jnp.isfinite(swarm.positions)
    low = jnp.min(jnp.where(finite, swarm.positions, jnp.inf), axis=0)
    return Origin(low, jnp.max(jnp.where(finite, swarm.positions, -jnp.inf), axis=0), *best(swarm))


def swarm_steps(max_steps: jax.Array) -> jax.Array:
    """The iterations for a swarm whose descent is to be finished, which needs some of them."""
    return jnp.where(max_steps >= 1000, max_steps - 100, max_steps)


def with_leader_at(swarm: Swarm, who: jax.Array, x: jax.Array, height: jax.Array) -> Swarm:
    """The swarm, with the leader of some trials moved to a lower point."""
    moves = who[None] & (indices(swarm.alive) == lowest(swarm.heights, swarm.alive)[None])
    return swarm.replace(
        positions=jnp.where(moves[..., None], x[None], swarm.positions),
        heights=jnp.where(moves, height[None], swarm.heights),
        record=jnp.where(who, jnp.minimum(height, swarm.record), swarm.record),
    )


def _unit(origin: Origin, x: jax.Array, tol: jax.Array, resumed: bool) -> jax.Array:
    """Each coordinate's scale: how far the starts reach from the end."""
    reach, size = jnp.maximum(origin.high - x, x - origin.low), jnp.maximum(abs(origin.x), abs(x))
    # One start spans no region, and a resumed swarm has forgotten its own.
    usual = jnp.where(tol > 0, jnp.minimum(_TOLERANCES_IN_A_UNIT * tol, 1), 1)
    if resumed:
        return jnp.maximum(reach, usual)
    largest = jnp.max(jnp.maximum(reach, size))
    lone = jnp.maximum(reach, jnp.where(largest > 0, jnp.minimum(usual, largest), usual))
    return jnp.where(origin.low < origin.high, reach, lone)


class Question(NamedTuple):
    """The arguments of a trial's polish."""

    bar: Bar
    end: Point
    turns: tuple[jax.Array, jax.Array]


class Answer(NamedTuple):
    """What it has found."""

    end: jax.Array
    lower: jax.Array
    coarse: jax.Array
    best: Point
    turns: jax.Array


def _question(
    resumed: bool, end: Point, origin: Origin, tol: Any, budget: Any, on: Any
) -> Question:
    """With a `budget` of evaluations the polish goes on to the minimum, and asks for more."""
    unit, most = _unit(origin, end.x, tol, resumed), polish.turns_to_test(len(end.x))
    near = jnp.clip(10 * tol, _NEAR * unit, 10 * _NEAR * unit)
    bar, then = Bar(unit, origin.x, near, jnp.inf, False), jnp.int32(10 * most)
    if budget is not None:
        fine = budget > 0
        nearer = jnp.minimum(near, _NEAR_IF_FINISHING * abs(end.x - origin.x))
        gain = jnp.where(fine, _GAIN_IF_FINISHING * (origin.height - end.height), jnp.inf)
        bar = bar._replace(near=jnp.where(fine, nearer, near), gain=gain, finishes=fine)
        then = jnp.where(fine, budget, then)
    return Question(bar, end, (jnp.where(on, most, 0), then))


def answer_of(xp: Any, last: Polish, tol: Any) -> Answer:
    """From the last state of a trial's polish."""
    return Answer(last.end, last.evidence.lower, is_coarse(xp, last, tol), last.best, last.turns)


def _budget(swarm: Swarm, limits: Limits, price: int) -> jax.Array:
    """The turns that each trial has left for its finish, at `price` values each."""
    steps = jnp.minimum(limits.max_steps[0] - swarm.nit, 10_000)
    budget = steps * min(max(len(swarm.alive), _TURNS_FOR_A_STEP), 10_000)
    return (
        budget
        if limits.max_evals is None
        else jnp.minimum(budget, (limits.max_evals[0] - swarm.nfev) // price)
    )


class Ending(NamedTuple):
    """Trials that have ended, before their test."""

    swarm: Swarm
    found: Findings
    origin: Origin
    tol: jax.Array
    limits: Limits | None  # Those within which to finish the descent, if it is to be finished.
    resumed: bool
    price: int  # The values in a turn of the polish.


def _inputs(ending: Ending) -> tuple[Point, Origin, jax.Array, Any, jax.Array]:
    swarm, found, origin, tol, limits, _, price = ending
    at_rest, budget = found.converged | found.patience, None
    if limits is not None:
        budget = _budget(swarm, limits, price)
        at_rest |= found.max_steps & (budget > 0)
    return Point(*best(swarm)), origin, tol[0], budget, at_rest


def lone_question(ending: Ending) -> Question:
    """For a single trial, whose polish runs elsewhere."""
    return _question(ending.resumed, *jax.tree.map(lambda leaf: leaf[0], _inputs(ending)))


def answers(agents: Agents, ending: Ending) -> Answer:
    """Polish each trial that rests."""

    def answer(
        objective: FlatObjective, end: Point, origin: Origin, tol: Any, *rest: Any
    ) -> Answer:
        question = _question(ending.resumed, end, origin, tol, *rest)
        return answer_of(
            jnp, polish.run(objective.value_and_gradient, objective.box, *question), tol
        )

    return agents.map_trials(answer, _inputs(ending))


def judge(ending: Ending, test: Answer) -> tuple[Swarm, Findings]:
    """The findings, with those of the polish.

    No position or count changes, unless the descent is to be finished. That then counts as one
    more iteration.
    """
    swarm, found, origin, _, limits, _, price = ending
    end, _, _, budget, at_rest = _inputs(ending)
    # Where a stepper has diverged, rounding can leave the gradient with no meaning to test.
    size = jnp.max(jnp.maximum(jnp.maximum(abs(origin.low), abs(origin.high)), 1), axis=1)
    diverged = (end.height > origin.height) & (jnp.max(abs(end.x), axis=1) > _DIVERGED * size)
    unfinished, short = test.lower & (test.end == GOING), (test.end == SHORT) | (at_rest & diverged)
    found = found._replace(unbounded=test.end == UNBOUNDED, bad_gradient=test.end == BAD_GRADIENT)
    if limits is None or budget is None:
        return swarm, found._replace(
            bad_step=short | unfinished, precision=test.coarse & found.converged
        )

    takes = (
        test.lower & (test.turns <= budget) & (test.best.height <= end.height) & (test.end <= SHORT)
    )
    spent, wanted = jnp.where(takes, test.turns, 0), tally(swarm.nfev, price * test.turns)
    swarm = with_leader_at(swarm, takes, *test.best).replace(
        nit=swarm.nit + takes.astype(jnp.int32),
        nfev=tally(swarm.nfev, price * spent),
        njev=tally(swarm.njev, spent),
    )
    passes = at_rest & (~test.lower | (takes & ~unfinished))
    return swarm, found._replace(
        target=limits.target is not None and best(swarm)[1] <= limits.target[0],
        bad_step=short & ((budget > 0) | ~test.lower),
        precision=test.coarse & passes & ~test.lower,
        converged=passes & (test.lower | found.converged | jnp.logical_not(found.patience)),
        patience=passes & found.patience,
        max_evals=limits.max_evals is not None and wanted >= limits.max_evals[0],
        max_steps=True,
    )
