"""The test of each trial that came to rest: agents also rest where there is no minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._local import verify
from sbgd_jax._local.geometry import precision
from sbgd_jax._local.solver import BAD_GRADIENT, GOING, NOISY, STALLED, UNBOUNDED
from sbgd_jax._results.status import Findings, Status, decide, is_among
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.arrays import namespace
from sbgd_jax._swarm.descent import Engine
from sbgd_jax._swarm.iteration import Limits
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import best, leading, tally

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

    outward: jax.Array  # [B, 2, d], the greatest of -x and of x: the box round them.
    x: jax.Array  # The best of them.
    height: jax.Array

    @property
    def box(self) -> tuple[jax.Array, jax.Array]:
        return -self.outward[..., 0, :], self.outward[..., 1, :]


def origin_of(swarm: Swarm) -> Origin:
    """Of a swarm that has its first heights. One reduction compiles sooner than two."""
    both = swarm.positions[:, :, None] * np.array([-1, 1], swarm.positions.dtype).reshape(
        1, 1, 2, 1
    )
    return Origin(jnp.max(jnp.where(jnp.isfinite(both), both, -jnp.inf), axis=0), *best(swarm))


def swarm_steps(max_steps: jax.Array) -> jax.Array:
    """The iterations for a swarm whose descent is to be finished, which needs some of them."""
    return jnp.where(max_steps >= 1000, max_steps - 100, max_steps)


def with_leader_at(swarm: Swarm, who: jax.Array, x: jax.Array, height: jax.Array) -> Swarm:
    """The swarm, with the leader of some trials moved to a lower point."""
    moves = who[None] & leading(swarm)
    return swarm.replace(
        positions=jnp.where(moves[..., None], x[None], swarm.positions),
        heights=jnp.where(moves, height[None], swarm.heights),
        record=jnp.where(who, jnp.minimum(height, swarm.record), swarm.record),
    )


def _unit(origin: Origin, x: jax.Array, tol: jax.Array, resumed: bool) -> jax.Array:
    """Each coordinate's scale: how far the starts reach from the end."""
    low, high = origin.box
    reach, size = jnp.maximum(high - x, x - low), jnp.maximum(abs(origin.x), abs(x))
    # One start spans no region, and a resumed swarm has forgotten its own.
    usual = jnp.where(tol > 0, jnp.minimum(_TOLERANCES_IN_A_UNIT * tol, 1), 1)
    if resumed:
        return jnp.maximum(reach, usual)
    largest = jnp.max(jnp.maximum(reach, size))
    lone = jnp.maximum(reach, jnp.where(largest > 0, jnp.minimum(usual, largest), usual))
    return jnp.where(low < high, reach, lone)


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


class Rest(NamedTuple):
    """Trials that have ended, as their test sees them."""

    x: jax.Array
    height: jax.Array
    origin: Origin
    tol: jax.Array
    tested: jax.Array  # Which of them have come to rest, or are to be finished.
    budget: jax.Array | None = None  # The turns for going on to the minimum, if that is wanted.


def question_of(rest: Rest, resumed: bool, noise: float) -> Question:
    """For one trial. With a budget the test asks for more. `noise` is relative, or 0."""
    x, height, origin, tol, on, budget = rest
    unit, length = _unit(origin, x, tol, resumed), verify.round_length(len(x))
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
    standard = verify.Standard(unit, origin.x, near, gain, _CLEAR_GAIN, precision=noise or None)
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


def answers(engine: Engine, rest: Rest, resumed: bool, noise: float) -> Answer:
    """Test each trial that is to be `tested`."""

    def answer(objective: FlatObjective, one: Rest) -> Answer:
        question = question_of(one, resumed, noise)
        evaluate, standard = objective.value_and_gradient, question.standard
        last = verify.run(evaluate, standard, objective.box, question.begin(), question.goes_on)
        return answer_of(question, last, one.tol)

    return engine.map_trials(answer, (rest,))


def _faults(found: Findings, rest: Rest, test: Answer) -> Findings:
    """With what the test has found wrong. `bad_step` says that it could not tell."""
    x, height, origin = rest[:3]
    # Where a stepper has diverged, rounding can leave the gradient with no meaning to test.
    size = jnp.max(abs(origin.outward), axis=(1, 2), initial=1)
    diverged = (height > origin.height) & (jnp.max(abs(x), axis=1) > _DIVERGED * size)
    return found._replace(
        noisy=test.ending == NOISY,
        unbounded=test.ending == UNBOUNDED,
        bad_gradient=test.ending == BAD_GRADIENT,
        bad_step=(test.ending == STALLED) | (rest.tested & diverged),
    )


def claims_rest(status: jax.Array) -> jax.Array:
    """Whether a status is a success only if the test bears it out."""
    return is_among(status, (Status.CONVERGED, Status.PATIENCE))


def judged(status: jax.Array, rest: Rest, test: Answer) -> jax.Array:
    """The statuses after a test that moves nothing."""
    converged = status == int(Status.CONVERGED)
    found = Findings(precision=test.coarse & converged, converged=converged, patience=True)
    found = _faults(found, rest, test)
    found = found._replace(bad_step=found.bad_step | test.lower)
    return jnp.where(claims_rest(status), decide(found), status)


def to_finish(rest: Rest, swarm: Swarm, found: Findings, limits: Limits, price: int) -> Rest:
    """With the turns that each trial has left for its finish, at `price` values each."""
    steps = jnp.minimum(limits.max_steps[0] - swarm.nit, 10_000)
    budget = steps * min(max(len(swarm.alive), _TURNS_FOR_A_STEP), 10_000)
    if limits.max_evals is not None:
        budget = jnp.minimum(budget, (limits.max_evals[0] - swarm.nfev) // price)
    return rest._replace(tested=rest.tested | (found.max_steps & (budget > 0)), budget=budget)


def finished(
    swarm: Swarm, found: Findings, limits: Limits, price: int, rest: Rest, test: Answer
) -> tuple[Swarm, Findings]:
    """After a test that has gone on to the minimum. That counts as one more iteration."""
    found, budget = _faults(found, rest, test), rest.budget
    assert budget is not None
    takes = test.lower & (test.turns <= budget) & (test.height <= rest.height)
    takes &= test.ending <= STALLED
    spent, wanted = jnp.where(takes, test.turns, 0), tally(swarm.nfev, price * test.turns)
    swarm = with_leader_at(swarm, takes, test.x, test.height).replace(
        nit=swarm.nit + takes.astype(jnp.int32),
        nfev=tally(swarm.nfev, price * spent),
        njev=tally(swarm.njev, spent),
    )
    passes = rest.tested & (~test.lower | (takes & (test.ending != GOING)))
    return swarm, found._replace(
        target=limits.target is not None and best(swarm)[1] <= limits.target[0],
        bad_step=found.bad_step & ((budget > 0) | ~test.lower),
        precision=test.coarse & passes & ~test.lower,
        converged=passes & (test.lower | found.converged | jnp.logical_not(found.patience)),
        patience=passes & found.patience,
        max_evals=limits.max_evals is not None and wanted >= limits.max_evals[0],
        max_steps=True,
    )
