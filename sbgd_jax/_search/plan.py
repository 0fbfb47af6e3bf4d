"""The static choices of a search. They follow from shapes and costs, and never from a clock."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sbgd_jax._local import verify
from sbgd_jax._local.bfgs import BFGS
from sbgd_jax._local.inverse_hessian import DENSE_UP_TO
from sbgd_jax._local.levenberg_marquardt import LevenbergMarquardt
from sbgd_jax._local.mixed import Idle, Mixed, RealSolver
from sbgd_jax._local.solver import Evaluation, Solver
from sbgd_jax._local.sqp import SQP
from sbgd_jax._problem.computation import Cost
from sbgd_jax._problem.problem import Shape, is_one_by_one
from sbgd_jax._runtime.arrays import Namespace
from sbgd_jax._runtime.devices import working_memory
from sbgd_jax._search import evolution

# Costs are in additions, as in `Cost`. A turn in NumPy takes as long as this many.
_TURN = 700_000
_UPDATE = 5  # The cost of updating one entry of a quasi-Newton matrix.
_COLUMN = 0.1  # A column of a Jacobian costs this share of a value.
_TURNS_TO_COMPILE = 12_000  # So many turns in NumPy take as long as compiling the loop.
SECONDS_TO_COMPILE = 10
_ALGEBRA_A_SECOND = 3e9  # On one core.
_MOST_UNKNOWNS, _MOST_ENTRIES = 10_000, 10**9
_FEWEST_STEPS = 4  # A deadline must allow two steps, one that it interrupts, and a fit's errors.
_PRELUDE = 32  # So many turns precede any compiling, so that an interruption finds an answer.

MOST_LANES = 32  # On a CPU.
# Fits and constraints get fewer lanes, since each lane's dense algebra is all that a turn costs.
_MOST_DENSE_LANES, _MOST_COMPILED_DENSE_LANES = 16, 8
_QUICK_LANES = 8  # For a formula in NumPy, which takes far less time than a turn does.
CANDIDATES = 4  # The least for each start. Few lanes get more, to fill a generation together.
_ACCELERATOR_LANES = 512
# An accelerator's lanes are nearly free while their largest array has the first count of numbers.
# With the second it is fully used, and so more problems side by side would gain nothing.
_FREE_NUMBERS, _FULL_NUMBERS = 2**22, 2**24
_STATE_COPIES, _STATE_SCALARS = 16, 256  # A lane's state is about so many matrices and numbers.
_SPEEDUP = 100  # An accelerator evaluates a batch about so many times as fast as a core does.
# Before a deadline, turns go on in NumPy while the loop compiles. Many lanes make those slow.
_LEAST_SECONDS_FOR_MANY_LANES = 6 * SECONDS_TO_COMPILE
_TURNS_OF_A_LANE = 256  # A budget has to give each lane this many.
_FEWEST_TRIALS = 16  # It has to give each lane this many trials if workers would else be idle.
_BUSY = 0.6  # The least share of the workers' time that a turn of descent should fill.
FIRST_STEP = 0.1  # The first step of a descent by BFGS, in units.
FIRST_SQP_STEP = 1.0  # The first step of SQP may be longer, since it has to reach the constraints.
# The patience for each coordinate and a few more, if an evaluation costs next to nothing. It halves
# when the cost is three times CHEAP, and goes on falling with the root of the cost.
PATIENCE, CHEAP = 5e4, 2000
_MORE_COORDINATES, _MOST_COORDINATES = 3, 20
# The patience costs at most this many additions, some tens of seconds with gradients, unless that
# leaves too few evaluations to find anything.
LONGEST_WAIT, LEAST_PATIENCE = 5e9, 8000
LONGEST_SEARCH = 8  # A search that stops by itself takes at most this many times the patience.
_LOCAL_TURNS = 200  # For each coordinate and one more. MINPACK allows as many evaluations.
_CACHED_NUMBERS = 2**15  # A CPU's cache holds arrays of about so many numbers.


def algebra_of(shape: Shape) -> float:
    """The cost of a local solver's step, for one descent."""
    if shape.is_dense:
        return shape.dim**2 * (shape.dim + shape.constraints + shape.residuals / 2)
    return _UPDATE * shape.dim * min(shape.dim, DENSE_UP_TO / 2)


def dense_seconds(shape: Shape) -> float:
    """About how long a CPU takes for the dense algebra of one step."""
    return shape.is_dense * algebra_of(shape) / _ALGEBRA_A_SECOND


def check_size(shape: Shape, max_seconds: float | None, is_likelihood: bool) -> None:
    """Refuse a fit or a constrained problem that dense algebra cannot hold, or not in time."""
    rows = shape.residuals + shape.constraints
    if is_likelihood and shape.dim > _MOST_UNKNOWNS:
        raise ValueError(
            f"The covariance of {shape.dim:,} parameters is too large: the limit is "
            f"{_MOST_UNKNOWNS:,}. global_minimize takes any number, and gives no errors."
        )
    if not rows:
        return
    problem = f"{shape.dim:,} unknowns with {rows:,} residuals or constraints"
    way_out = (
        "Use global_minimize on the sum of squares, with any constraints as a penalty: it takes "
        "any number of unknowns. If the model is linear, use numpy.linalg.lstsq."
    )
    if shape.dim > _MOST_UNKNOWNS or rows * shape.dim > _MOST_ENTRIES:
        size = max(rows, shape.dim) * shape.dim * shape.dtype.itemsize / 1e9
        raise ValueError(
            f"{problem} need dense matrices of {size:,.1f} GB each. The limits are "
            f"{_MOST_UNKNOWNS:,} unknowns and {_MOST_ENTRIES:,} entries of the Jacobian. {way_out}"
        )
    step = dense_seconds(shape)
    if max_seconds is not None and step > max(max_seconds / _FEWEST_STEPS, 1):
        raise ValueError(
            f"{problem} take about {step:,.0f} s for each step, so max_seconds={max_seconds:g} "
            f"cannot be kept. Allow {_FEWEST_STEPS * step:,.0f} s or more. Or: {way_out}"
        )


class Footprint(NamedTuple):
    """What one lane takes of an accelerator."""

    numbers: int  # In its largest array.
    share: float  # Of the working memory.

    @classmethod
    def of(cls, shape: Shape, cost: Cost) -> "Footprint":
        matrix = shape.dim * (shape.dim if shape.is_dense else min(shape.dim, DENSE_UP_TO))
        numbers = max(cost.width, shape.constraints) * (shape.dim if shape.is_dense else 1)
        state = (_STATE_COPIES * matrix + _STATE_SCALARS) * np.dtype(shape.dtype).itemsize
        held = max(cost.held_by_derivatives, CANDIDATES * cost.held) + state
        return cls(max(numbers, matrix), held / working_memory())

    def lanes_within(self, numbers: float) -> int:
        """How many fit in memory, and in an array of so many numbers."""
        return _power_of_two(min(numbers / self.numbers, 1 / self.share))


@dataclasses.dataclass(frozen=True)
class Plan:
    shape: Shape
    explorer: Solver  # It descends from the starts.
    refiner: Solver | None  # It takes an end to the last digit, before the test of a minimum.
    tester: Solver  # It descends in the test of a minimum.
    lanes: int  # Descents that advance together.
    samples: int  # Points in a batch of the evolution strategy.
    candidates: int  # For each start.
    explores: bool  # If not, it is local: only the user's starts get a descent.
    evolves: bool
    is_fit: bool  # Whether x holds the parameters of a model, so that the guess has a meaning.
    verifies: bool  # Whether its minima are tested.
    speculates: bool  # Whether differences are taken before the value is known.
    differences: int  # The further values in an evaluation with derivatives.
    integers: tuple[bool, ...] | None  # Which coordinates are integers, if any are.
    max_minima: int
    least_patience: int
    together: int  # So many problems of a `vmap` go side by side on a CPU.
    # The turn at which an eager search compiles its loop.
    compile_at: float = dataclasses.field(compare=False)
    footprint: Footprint | None = None  # On a CPU there is none.

    def among(self, count: int) -> tuple["Plan", int]:
        """The plan for each of so many problems under `vmap`, and how many go side by side.

        Side by side, every problem waits for the hardest, so a CPU takes them one at a time, unless
        they are local. On an accelerator the other problems do what the many lanes of a lone one
        are for.
        """
        if self.footprint is None:
            return self, self.together
        fair = max(self.footprint.lanes_within(_FREE_NUMBERS) // count, _MOST_COMPILED_DENSE_LANES)
        plan, lanes = self, _power_of_two(fair)
        if count > 1 and lanes < self.lanes and self.explores:
            candidates = _candidates(self.shape, lanes)
            plan = dataclasses.replace(
                self, lanes=lanes, candidates=candidates, samples=lanes * candidates
            )
        return plan, max(self.footprint.lanes_within(_FULL_NUMBERS) // plan.lanes, 1)

    @property
    def is_likelihood(self) -> bool:
        return self.is_fit and not self.shape.residuals

    @property
    def patience(self) -> int:
        """A gain takes turns, however many lanes there are."""
        return self.least_patience * max(self.lanes // MOST_LANES, 1)

    def price(self, precise: bool) -> int:
        """The most evaluations that a trial of a descent takes."""
        if not self.shape.by_differences:
            return 1 + self.differences
        return 2 + self.differences if precise else 1 + self.shape.dim - self.n_integers

    @property
    def n_integers(self) -> int:
        return sum(self.integers or ())

    @property
    def integer_mask(self) -> np.ndarray | None:
        return None if self.integers is None else np.array(self.integers)

    @property
    def round_length(self) -> int:
        return verify.round_length(self.shape.dim, self.integers)

    @property
    def longest_descent(self) -> int:
        """In turns. SQP has a dense B at any size, and needs about a step for each unknown."""
        if not self.shape.constraints:
            return self.round_length
        return verify.round_length(min(self.shape.dim, DENSE_UP_TO), self.integers)

    @property
    def longest_local_descent(self) -> int:
        """In turns. Nothing follows it but the test, so it has far longer."""
        return _LOCAL_TURNS * (self.shape.dim + 1)

    @property
    def usual_test(self) -> int:
        """The evaluations that the test of a smooth minimum takes."""
        reals = self.shape.dim - self.n_integers
        return verify.usual_length(reals) * self.price(precise=True) + 2 * self.n_integers

    @property
    def most_evals(self) -> float:
        """The limit of a search that stops by itself. It leaves room for a few tests."""
        if not self.explores:  # Its descents and its tests have limits in turns.
            return math.inf
        return LONGEST_SEARCH * max(self.patience, self.usual_test)

    def blank(self, xp: Namespace) -> Evaluation:
        return self.shape.blank_derivatives(xp, self.lanes)


def solvers_of(
    shape: Shape, bounded: bool, explores: bool = True
) -> tuple[RealSolver, RealSolver | None, RealSolver]:
    """The explorer, the refiner and the tester of a `Plan`. Success rests on the last alone."""
    if shape.constraints:
        return SQP(FIRST_SQP_STEP, bounded), None, SQP(verify.FIRST_STEP, bounded, thorough=True)
    if shape.residuals and not (explores or shape.by_differences):  # It is less to compile.
        return LevenbergMarquardt(lifts=True), None, verify.TESTER
    if shape.residuals:
        return LevenbergMarquardt(), LevenbergMarquardt(thorough=True), verify.TESTER
    return BFGS(FIRST_STEP), None, verify.TESTER


def _mixed(solver: RealSolver, integers: tuple[bool, ...] | None) -> Solver:
    if integers is None:
        return solver
    solver = Idle(solver.thorough) if all(integers) else solver
    return Mixed(solver, integers, interval=verify.usual_length(len(integers)))


def _power_of_two(most: float) -> int:
    return 1 << max(int(most).bit_length() - 1, 0)


def _candidates(shape: Shape, lanes: int) -> int:
    return max(CANDIDATES, math.ceil(evolution.least_population(shape.dim) / lanes))


def _widened(least: int, width: int, price: int, budget: int | None) -> int:
    """The fewest lanes that keep the workers busy. With more, each descent would take longer."""
    lanes = max(least, width // price)
    while lanes * price < _BUSY * width * math.ceil(lanes * price / width):
        lanes += 1
    return lanes if budget is None else max(min(lanes, budget // (_FEWEST_TRIALS * price)), 1)


def choose(
    shape: Shape,
    cost: Cost,
    max_minima: int,
    *,
    bounded: bool,
    integers: tuple[bool, ...] | None,
    budget: int | None,
    seconds: float | None,
    on_cpu: bool,
    eager: bool,
    has_target: bool,
    width: int,
    is_quick: bool,
    verifies: bool,
    explores: bool,
    is_fit: bool,
    starts: int,
) -> Plan:
    """`budget` is `max_evals`, if that is known now. `width` counts workers or devices.

    `starts` counts the guess and the rows of the user's starts.
    """
    work = max(cost.work, _TURN) if cost.on_host else cost.work
    expanded = work * (1 + _COLUMN * shape.dim * (shape.is_dense and not cost.on_host))
    step = expanded + algebra_of(shape)
    # Points that go one by one gain nothing from an accelerator, and are planned as on a CPU.
    batches = not (on_cpu or cost.on_host or (cost.may_raise and not cost.batches_checks))
    footprint = Footprint.of(shape, cost) if batches else None
    many = min(footprint.lanes_within(_FREE_NUMBERS), _ACCELERATOR_LANES) if footprint else 0
    if cost.on_host:  # Each call counts, and one descent learns from the last.
        lanes = _QUICK_LANES if is_quick else 1
    elif footprint is not None and not eager:
        lanes = many
    elif has_target and not eager:  # Such a search is often one of many, and needs few descents.
        lanes = 2
    else:  # Lanes are nearly free until they take as long as the rest of a turn.
        dense = _MOST_DENSE_LANES if eager else _MOST_COMPILED_DENSE_LANES
        each = expanded / (_SPEEDUP if batches else 1) + algebra_of(shape)
        lanes = min(_power_of_two(2 * _TURN / (each + 1)), dense if shape.is_dense else MOST_LANES)
        if footprint is not None:
            compiles = _is_long(many, budget, seconds) and not (has_target or cost.may_raise)
            has_time = (seconds or math.inf) >= _LEAST_SECONDS_FOR_MANY_LANES
            lanes = many if compiles and has_time and width == 1 else min(lanes, many)
    if budget is not None:
        lanes = min(lanes, _power_of_two(budget / _TURNS_OF_A_LANE))
    population = evolution.least_population(shape.dim)
    candidates = _candidates(shape, lanes)
    if width > 1:
        price = 1 + (shape.dim - sum(integers or ())) * shape.by_differences
        lanes = _widened(1 if cost.on_host else lanes, width, price, budget)
    lanes, together = lanes if explores else starts, 1
    if not (explores or cost.on_host or width > 1 or is_one_by_one(cost)):
        together = _power_of_two(_CACHED_NUMBERS / (lanes * cost.width * shape.dim))
    # For workers it is their time that counts, and a small population needs the fewest batches.
    has_workers = cost.on_host and width > 1
    samples = width * max(round(population / width), 1) if has_workers else lanes * candidates

    # The loop is compiled once the turns in NumPy have cost as much, or at once if they would.
    at_once = _is_long(lanes, budget, seconds) and not has_target
    compile_at = _PRELUDE if at_once else _TURNS_TO_COMPILE
    is_costly = on_cpu and lanes * step >= _TURN
    stays_on_host = cost.may_raise or cost.on_host or width > 1 or is_costly

    explorer, refiner, tester = solvers_of(shape, bounded, explores)
    return Plan(
        shape,
        explorer=_mixed(explorer, integers),
        refiner=None if refiner is None else _mixed(refiner, integers),
        tester=_mixed(tester, integers),
        lanes=lanes,
        samples=samples,
        candidates=candidates,
        explores=explores,
        evolves=explores and not shape.is_dense,
        is_fit=is_fit,
        verifies=verifies,
        speculates=has_workers,
        differences=cost.differences,
        integers=integers,
        max_minima=max_minima,
        least_patience=_patience(shape, cost, step if shape.is_dense else work),
        together=together,
        compile_at=math.inf if stays_on_host else compile_at,
        footprint=footprint if width == 1 else None,
    )


def _is_long(lanes: int, budget: int | None, seconds: float | None) -> bool:
    """Whether a limit promises so many turns that the loop is worth compiling."""
    if budget is not None:
        return budget / lanes > _TURNS_TO_COMPILE / 2
    return (seconds or 0) >= 2 * SECONDS_TO_COMPILE


def _patience(shape: Shape, cost: Cost, step: float) -> int:
    """The patience grows with the dimension, as gains get rarer, and falls with the cost.

    `step` is the cost of one evaluation in additions, with any dense algebra that follows it.
    """
    patience = PATIENCE * min(shape.dim + _MORE_COORDINATES, _MOST_COORDINATES)
    patience /= math.sqrt(1 + step / CHEAP)
    if cost.on_host:  # Its true cost is unknown.
        return int(patience)
    return int(min(patience, max(LONGEST_WAIT / (cost.work + 1), LEAST_PATIENCE)))
