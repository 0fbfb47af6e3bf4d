"""The test of each trial that came to rest: agents also rest where there is no minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._local import verify
from sbgd_jax._local.arrays import namespace
from sbgd_jax._local.solver import BAD_GRADIENT, GOING, NOISY, STALLED, UNBOUNDED
from sbgd_jax._local.tolerances import precision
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
_CLEAR_GAIN = 0.01  # Of the rise over a tenth of the reach. A gain so large counts however near.
_LEAST_WAY = 3  # A power of the precision, in units.
_HUGE = 0.45  # A power of the largest float, near which a swarm stops even on an endless slope.
_ROUNDS, _FURTHER_ROUNDS = 2, 10  # The length of a test, and once it has found something lower.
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
    """What a trial's test of a minimum is asked."""

    standard: verify.Standard
    x: jax.Array
    height: jax.Array
    turns: jax.Array  # The most that it may take while nothing is clearly lower,
    further: jax.Array  # and once something is.
    finishes: jax.Array  # Whether it then goes on to the minimum.

    def begin(self) -> verify.Test:
        return verify.begin_unconstrained(self.standard, self.x, self.height)

    def goes_on(self, test: verify.Test) -> Any:
        xp = namespace(test.turns)
        huge = -test.best.value > float(xp.finfo(test.best.value.dtype).max) ** _HUGE
        further = xp.where(self.finishes | huge, self.further, 0)
        return test.turns < xp.where(test.lower, further, self.turns)


class Answer(NamedTuple):
    """What it has found."""

    ending: jax.Array
    lower: jax.Array
    coarse: jax.Array
    x: jax.Array
    height: jax.Array
    turns: jax.Array


def _question(
    ending: "Ending",
    x: jax.Array,
    height: jax.Array,
    origin: Origin,
    tol: Any,
    budget: Any,
    on: Any,
) -> Question:
    """With a `budget` of evaluations the test goes on to the minimum, and asks for more."""
    unit, length = _unit(origin, x, tol, ending.resumed), verify.round_length(len(x))
    near = jnp.clip(10 * tol, _NEAR * unit, 10 * _NEAR * unit)
    gain, fine = jnp.full_like(height, jnp.inf), jnp.bool_(False)
    further = jnp.int32(_FURTHER_ROUNDS * length)
    if budget is not None:
        fine = budget > 0
        # A swarm that has not moved sets no standard, and would chase a minimum at 0 to underflow.
        way = jnp.maximum(abs(x - origin.x), precision(x) ** _LEAST_WAY * unit)
        near = jnp.where(fine, jnp.minimum(near, _NEAR_IF_FINISHING * way), near)
        gain = jnp.where(
            fine & (height < origin.height), _GAIN_IF_FINISHING * (origin.height - height), gain
        )
        further = jnp.where(fine, budget, further)
    standard = verify.Standard(
        unit, origin.x, near, gain, _CLEAR_GAIN, precision=ending.precision or None
    )
    return Question(
        standard, x, height, jnp.where(on, jnp.int32(_ROUNDS * length), 0), further, fine
    )


def answer_of(question: Question, last: verify.Test, tol: Any) -> Answer:
    """From the last state of a trial's test."""
    # Would rounding hide the rise over the distance `tol`, if the minimum were a parabola's?
    share = tol / (verify.FAR * question.standard.unit.max())
    rise = last.scale * (share**2).astype(last.scale.dtype)
    coarse = (last.scale > 0) & (rise < precision(question.x, rise) * abs(question.height))
    return Answer(last.ending, last.lower, coarse, last.best.x, last.best.value, last.turns)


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
    price: int  # The values in a turn of the test.
    precision: float  # The relative noise that was measured in them, or 0.


def _inputs(ending: Ending) -> tuple[jax.Array, jax.Array, Origin, jax.Array, Any, jax.Array]:
    swarm, found, origin, tol, limits, _, price, _ = ending
    at_rest, budget = found.converged | found.patience, None
    if limits is not None:
        budget = _budget(swarm, limits, price)
        at_rest |= found.max_steps & (budget > 0)
    return *best(swarm), origin, tol[0], budget, at_rest


def lone_question(ending: Ending) -> Question:
    """For a single trial, whose test runs elsewhere."""
    return _question(ending, *jax.tree.map(lambda leaf: leaf[0], _inputs(ending)))


def answers(agents: Agents, ending: Ending) -> Answer:
    """Test each trial that rests."""

    def answer(objective: FlatObjective, *inputs: Any) -> Answer:
        question = _question(ending, *inputs)
        evaluate, standard = objective.value_and_gradient, question.standard
        last = verify.run(evaluate, standard, objective.box, question.begin(), question.goes_on)
        return answer_of(question, last, tol=inputs[3])

    return agents.map_trials(answer, _inputs(ending))


def judge(ending: Ending, test: Answer) -> tuple[Swarm, Findings]:
    """The findings, with those of the test.

    No position or count changes, unless the descent is to be finished. That then counts as one
    more iteration.
    """
    swarm, found, origin, _, limits, _, price, _ = ending
    x, height, _, _, budget, at_rest = _inputs(ending)
    # Where a stepper has diverged, rounding can leave the gradient with no meaning to test.
    size = jnp.max(jnp.maximum(jnp.maximum(abs(origin.low), abs(origin.high)), 1), axis=1)
    diverged = (height > origin.height) & (jnp.max(abs(x), axis=1) > _DIVERGED * size)
    unfinished = test.lower & (test.ending == GOING)
    short = (test.ending == STALLED) | (at_rest & diverged)
    found = found._replace(
        noisy=test.ending == NOISY,
        unbounded=test.ending == UNBOUNDED,
        bad_gradient=test.ending == BAD_GRADIENT,
    )
    if limits is None or budget is None:
        return swarm, found._replace(
            bad_step=short | test.lower, precision=test.coarse & found.converged
        )

    takes = test.lower & (test.turns <= budget) & (test.height <= height) & (test.ending <= STALLED)
    spent, wanted = jnp.where(takes, test.turns, 0), tally(swarm.nfev, price * test.turns)
    swarm = with_leader_at(swarm, takes, test.x, test.height).replace(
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
