"""The test of each trial that came to rest, since agents also rest where there is no minimum.

A trial's best point is one of the `Candidates`. `setup_of` says what `_local/verify.py` holds it
to, from the scales of the trial's starts, and the test gives a `TestResult`. `judged` turns that
into a status. For `minimize` the test's descent may also go on to the minimum, and `finished` then
moves the swarm's leader there.

The test runs in compiled code by `run_compiled`, or on the host by `run_in_numpy`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.checks import Limits
from sbgd_jax._local import verify
from sbgd_jax._local.geometry import Box, precision
from sbgd_jax._local.solver import BAD_GRADIENT, CONVERGED, GOING, NOISY, STALLED, UNBOUNDED
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.status import Findings, Status, decide, is_among
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.arrays import Array, namespace
from sbgd_jax._swarm.descent import Engine
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import best, leading, outward, tally

# A minimum within this share of a unit counts as reached. A coarse `tol_residual` widens it.
_NEAR = 3e-3
# In a finish or a strict test, the distance and the fall that are left must be within these shares
# of those that the trial has covered since its best start.
_NEAR_IF_STRICT, _GAIN_IF_STRICT = 1e-3, 1e-6
_TOLERANCES_IN_A_UNIT = 1e4  # The default spread is so many times the default tol_residual.
_CLEAR_GAIN = 0.01  # A gain of this share of the rise over a tenth of a unit always counts.
_LEAST_WAY = 3  # The distance from the best start counts as at least precision**3 units.
_HUGE = 0.45  # Near this power of the largest float, a swarm stops even on an endless slope.
_ROUNDS, _FURTHER_ROUNDS = 2, 10  # A test's length, before and after it finds a lower point.
_DIVERGED = 1e6  # A point so many times larger than the starts, and higher, has diverged.
_TURNS_FOR_A_STEP = 32  # A finish gets at least so many turns for each iteration that is left.


class Origin(NamedTuple):
    """What each trial's starts tell about its scales."""

    outward: jax.Array  # [B, 2, d], the greatest of -x and of x: the box round them.
    x: jax.Array  # The best start.
    height: jax.Array

    @property
    def box(self) -> tuple[jax.Array, jax.Array]:
        return -self.outward[..., 0, :], self.outward[..., 1, :]


def origin_of(swarm: Swarm) -> Origin:
    """That of swarms that have their first heights."""
    return Origin(outward(swarm.positions), *best(swarm))


class Candidates(NamedTuple):
    """The best points of trials that have ended, with what their test has to know."""

    x: Array
    height: Array
    origin: Origin
    tol: Array  # The method's `tol_residual`.
    wanted: Array  # Which of them have come to rest, or are to be finished.
    budget: Array = None  # The turns for going on to the minimum, if the descent is to be finished.


class Scrutiny(NamedTuple):
    """What is the same for the tests of all candidates of a call."""

    resumed: bool  # Whether the swarms were resumed, and so have forgotten their starts.
    noise: float  # Relative, as it was measured in the values; or 0.
    strict: bool  # Whether they are held to the standard of a finish, without getting one.


class TestSetup(NamedTuple):
    """Where the test of a candidate begins, what it holds that to, and how long it may take."""

    standard: verify.Standard
    x: Array
    height: Array
    tol: Array
    turns: Array  # The most that it may take while it has found nothing clearly lower.
    further: Array  # The most once it has, if it goes on then.
    finishes: Array  # Whether it goes on to the minimum.

    def begin(self) -> verify.Test:
        return verify.begin_unconstrained(self.standard, self.x, self.height)

    def goes_on(self, test: verify.Test) -> Array:
        xp = namespace(test.turns)
        huge = -test.best.value > float(xp.finfo(test.best.value.dtype).max) ** _HUGE
        further = xp.where(self.finishes | huge, self.further, 0)
        return test.turns < xp.where(test.lower, further, self.turns)

    def result(self, last: verify.Test) -> "TestResult":
        # Would rounding hide the rise over the distance `tol`, if the minimum were a parabola's?
        share = self.tol / (verify.FAR * self.standard.unit.max(-1))
        rise = last.scale * (share**2).astype(last.scale.dtype)
        coarse = (last.scale > 0) & (rise < precision(self.x, rise) * abs(self.height))
        return TestResult(last.ending, last.lower, coarse, last.best.x, last.best.value, last.turns)


class TestResult(NamedTuple):
    ending: Array  # One of those in `_local/solver.py`.
    lower: Array  # Whether it has found a point that is clearly lower.
    coarse: Array  # Whether the objective's precision is coarser than `tol_residual`.
    x: Array  # The lowest point that it has found.
    height: Array
    turns: Array


def blank_result(candidates: Candidates | TestSetup) -> TestResult:
    """Zeros in the types of the results for such candidates."""
    x, height = (np.zeros(part.shape, part.dtype) for part in (candidates.x, candidates.height))
    count, flag = np.zeros(height.shape, np.int32), np.zeros(height.shape, bool)
    return TestResult(count, flag, flag.copy(), x, height, count.copy())


def setup_of(candidates: Candidates, how: Scrutiny) -> TestSetup:
    """The test of one trial or of a batch. A strict one, and one with a budget, asks for more."""
    (x, height, origin, tol, wanted, budget), xp = candidates, namespace(candidates.x)
    unit, length = _unit(origin, x, tol[..., None], how.resumed), verify.round_length(x.shape[-1])
    near = xp.clip(10 * tol[..., None], _NEAR * unit, 10 * _NEAR * unit)
    gain = xp.full_like(height, xp.inf)
    turns = xp.where(wanted, xp.int32(_ROUNDS * length), 0)
    further = xp.int32(_FURTHER_ROUNDS * length)
    if budget is not None or how.strict:
        fine = xp.ones_like(wanted) if budget is None else budget > 0
        # A swarm that has not moved sets no standard, and would chase a minimum at 0 to underflow.
        way = xp.maximum(abs(x - origin.x), precision(x) ** _LEAST_WAY * unit)
        near = xp.where(fine[..., None], xp.minimum(near, _NEAR_IF_STRICT * way), near)
        gained = origin.height - height
        gain = xp.where(fine & (height < origin.height), _GAIN_IF_STRICT * gained, gain)
    finishes = xp.bool_(False) if budget is None else fine
    further = further if budget is None else xp.where(fine, budget, further)
    standard = verify.Standard(unit, origin.x, near, gain, _CLEAR_GAIN, precision=how.noise or None)
    return TestSetup(standard, x, height, tol, turns, further, finishes)


def _unit(origin: Origin, x: Array, tol: Array, resumed: bool) -> Array:
    """Each coordinate's scale, which is how far the starts reach from the end."""
    xp, (low, high) = namespace(x), origin.box
    reach, size = xp.maximum(high - x, x - low), xp.maximum(abs(origin.x), abs(x))
    # One start spans no region, and a resumed swarm has forgotten its own.
    usual = xp.where(tol > 0, xp.minimum(_TOLERANCES_IN_A_UNIT * tol, 1), 1)
    if resumed:
        return xp.maximum(reach, usual)
    largest = xp.maximum(reach, size).max(-1, keepdims=True)
    lone = xp.maximum(reach, xp.where(largest > 0, xp.minimum(usual, largest), usual))
    return xp.where(low < high, reach, lone)


def run_compiled(engine: Engine, candidates: Candidates, how: Scrutiny) -> TestResult:
    """Test the candidates in compiled code, each in a loop of its own."""

    def test(objective: JaxProblem, one: Candidates) -> TestResult:
        setup, evaluate = setup_of(one, how), objective.value_and_gradient
        return setup.result(
            verify.run(evaluate, setup.standard, objective.box, setup.begin(), setup.goes_on)
        )

    return engine.map_trials(test, (candidates,))


def run_in_numpy(
    evaluate: verify.Evaluate,
    box: Box,
    setup: TestSetup,
    alone: Callable[[TestSetup, verify.Test], verify.Test],
) -> TestResult:
    """The tests take their turns as one batch, from which each leaves when it ends.

    The last one is taken to its end by `alone`, without a batch axis.
    """

    def part(tree: ArrayTree, rows: Array) -> ArrayTree:
        return jax.tree.map(lambda leaf: leaf[rows] if np.ndim(leaf) else leaf, tree)

    def store(rows: Array, ended: TestResult) -> None:
        for whole, own in zip(results, ended, strict=True):
            whole[rows] = own

    test, places = setup.begin(), np.arange(len(setup.x))
    results = blank_result(setup)
    while True:
        if not (goes_on := (test.ending == GOING) & setup.goes_on(test)).all():
            store(places, setup.result(test))
            places, setup, test = part((places, setup, test), np.flatnonzero(goes_on))
        if len(places) <= 1:
            break
        test = verify.turn(evaluate, setup.standard, box, test)
    if len(places):
        setup, test = part((setup, test), 0)
        store(places[0], setup.result(alone(setup, test)))
    return results


def _distance(candidates: Candidates) -> jax.Array:
    """The size of each candidate, as a multiple of the size of its trial's starts."""
    size = jnp.max(abs(candidates.origin.outward), axis=(1, 2), initial=1)
    return jnp.max(abs(candidates.x), axis=1) / size


def _faults(found: Findings, candidates: Candidates, test: TestResult) -> Findings:
    """The findings with what the test has found wrong. `bad_step` says that it could not tell."""
    # Where an optimizer has diverged, rounding can leave the gradient with no meaning to test.
    diverged = (candidates.height > candidates.origin.height) & (_distance(candidates) > _DIVERGED)
    return found._replace(
        noisy=test.ending == NOISY,
        unbounded=test.ending == UNBOUNDED,
        bad_gradient=test.ending == BAD_GRADIENT,
        bad_step=(test.ending == STALLED) | (candidates.wanted & diverged),
    )


def is_tested(status: Array, method: Method) -> Array:
    """Whether a status is a success if the test bears it out."""
    limits = (Status.MAX_EVALS, Status.MAX_STEPS) if method.explores else ()
    return is_among(status, (Status.CONVERGED, Status.PATIENCE, *limits))


def judged(
    status: jax.Array, method: Method, candidates: Candidates, test: TestResult
) -> jax.Array:
    """The statuses after a test that moves nothing."""
    patient = status == int(Status.PATIENCE)
    coarse = test.coarse & (candidates.tol > 0) & ~patient
    found = _faults(Findings(precision=coarse, converged=~patient, patience=True), candidates, test)
    found = found._replace(bad_step=found.bad_step | test.lower)
    if not method.explores:
        return jnp.where(is_tested(status, method), decide(found), status)
    # Such a method follows an endless slope until it overflows, where the test has no room left.
    ran_off = _distance(candidates) * precision(candidates.x) ** 2 > 1
    unbounded = found.unbounded | (ran_off & (found.bad_step | found.bad_gradient))
    judgement = decide(found._replace(unbounded=unbounded))
    # A run that a limit has ended short of a minimum needs a higher limit.
    at_limit = is_among(status, (Status.MAX_EVALS, Status.MAX_STEPS))
    judgement = jnp.where(at_limit & (judgement == int(Status.BAD_STEP)), status, judgement)
    return jnp.where(is_tested(status, method), judgement, status)


def swarm_steps(max_steps: jax.Array) -> jax.Array:
    """The iterations that the swarm may use. A long run leaves 100 of them for its finish."""
    return jnp.where(max_steps >= 1000, max_steps - 100, max_steps)


def to_finish(
    candidates: Candidates, swarm: Swarm, found: Findings, limits: Limits, price: int
) -> Candidates:
    """The candidates, with the turns that each has left for its finish, at `price` values each."""
    steps = jnp.minimum(limits.max_steps[0] - swarm.nit, 10_000)
    budget = steps * min(max(len(swarm.alive), _TURNS_FOR_A_STEP), 10_000)
    if limits.max_evals is not None:
        budget = jnp.minimum(budget, (limits.max_evals[0] - swarm.nfev) // price)
    return candidates._replace(
        wanted=candidates.wanted | (found.max_steps & (budget > 0)), budget=budget
    )


def finished(
    swarm: Swarm,
    found: Findings,
    limits: Limits,
    price: int,
    candidates: Candidates,
    test: TestResult,
) -> tuple[Swarm, Findings]:
    """The swarm and the findings after a finish, which counts as one more iteration."""
    found, budget = _faults(found, candidates, test), candidates.budget
    assert budget is not None
    takes = test.lower & (test.turns <= budget) & (test.height <= candidates.height)
    takes &= (test.ending == GOING) | (test.ending == CONVERGED) | (test.ending == STALLED)
    spent, wanted = jnp.where(takes, test.turns, 0), tally(swarm.nfev, price * test.turns)
    swarm = with_leader_at(swarm, takes, test.x, test.height).replace(
        nit=swarm.nit + takes.astype(jnp.int32),
        nfev=tally(swarm.nfev, price * spent),
        njev=tally(swarm.njev, spent),
    )
    passes = candidates.wanted & (~test.lower | (takes & (test.ending != GOING)))
    return swarm, found._replace(
        target=limits.target is not None and best(swarm)[1] <= limits.target[0],
        bad_step=found.bad_step & ((budget > 0) | ~test.lower),
        precision=test.coarse & passes & ~test.lower,
        converged=passes & (test.lower | found.converged | jnp.logical_not(found.patience)),
        patience=passes & found.patience,
        max_evals=limits.max_evals is not None and wanted >= limits.max_evals[0],
        max_steps=True,
    )


def with_leader_at(swarm: Swarm, who: jax.Array, x: jax.Array, height: jax.Array) -> Swarm:
    """The swarm, with the leader of some trials moved to a lower point."""
    moves = who[None] & leading(swarm)
    return swarm.replace(
        positions=jnp.where(moves[..., None], x[None], swarm.positions),
        heights=jnp.where(moves, height[None], swarm.heights),
        record=jnp.where(who, jnp.minimum(height, swarm.record), swarm.record),
    )
