"""What a search is given, and what it carries from turn to turn."""

from typing import NamedTuple

from sbgd_jax._local import verify
from sbgd_jax._local.geometry import DIGITS, ROUNDINGS, is_near, precision
from sbgd_jax._local.solver import GOING, Descent, Point
from sbgd_jax._problem.problem import Problem
from sbgd_jax._runtime.arrays import Array, barrier, finite_or_zero, namespace, select
from sbgd_jax._runtime.draws import Draws
from sbgd_jax._search.derivatives import Counts
from sbgd_jax._search.descents import Lanes, Run
from sbgd_jax._search.evolution import Strategy
from sbgd_jax._search.minima import Archive, Evidence, best_of, is_better
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space

NO_LIMIT = 2**31 - 1
NEAR = 1e-6  # The test of a minimum locates each coordinate to this share of its size.


class Goal(NamedTuple):
    """Where to begin, and when to stop."""

    starts: Array  # [m, d]: x0, the user's starts, and padding.
    n_starts: Array
    max_evals: Array
    target: Array  # -inf for none.
    spends: Array  # Whether to go on to the limit, whatever the evidence.
    exchange: Array  # Whether descents shed mass.

    def is_met_by(self, points: Point) -> Array:
        return (points.value <= self.target) & (points.violation == 0)


class Task(NamedTuple):
    """The arrays that stay the same through a search."""

    space: Space
    goal: Goal

    @property
    def is_impossible(self) -> Array:
        """Whether traced settings leave nothing to evaluate."""
        box = self.space.box
        return (box is not None and (box[0] > box[1]).any()) | (self.goal.max_evals < 1)


class Setup(NamedTuple):
    """What a turn needs besides the state."""

    plan: Plan
    space: Space
    goal: Goal
    problem: Problem
    draws: Draws


class Agenda(NamedTuple):
    """What `loop.py` keeps to decide which phase is next."""

    phase: Array
    since: Array  # The count of turns when this phase began.
    owed: Array  # Evaluations that the evolution strategy may take.
    next_test: Array  # The count of evaluations from which the best point is tested again.
    reserve: Array  # Evaluations that are kept for the last test.
    hurried: Array  # Whether a deadline calls for that test now.


class Scales(NamedTuple):
    """Sizes at the first starts, beside which a value or a violation can be as good as 0."""

    value: Array  # The best value when a point was first feasible; +inf until then.
    terms: Array  # The squared size of the terms in a fit's residuals at the best point, or +inf.
    constraints: Array  # [m], the constraints' distances from their limits.


class Exploration(NamedTuple):
    lanes: Lanes
    run: Run
    started: Array  # How many of the goal's starts have had a descent.
    strategy: Strategy | None
    queued: Point  # The end of the strategy's last run, until a lane is free for it.
    scales: Scales


class Examination(NamedTuple):
    """The points that are being refined and tested, one in each lane."""

    points: Point
    descent: Descent | None  # The refiner's.
    test: verify.Test
    has_best: Array  # Whether the first lane has the search's best point.
    is_last: Array  # Whether the search is about to end.
    listing: Array  # The evaluations that minima other than the best have ever taken.


class Verdict(NamedTuple):
    """How the last test of the best point has ended."""

    x: Array
    ending: Array
    noise: Array


class Search(NamedTuple):
    turns: Array  # Those that evaluate something.
    nfev: Array
    njev: Array
    best: Point
    agenda: Agenda
    exploration: Exploration
    evidence: Evidence
    archive: Archive
    examination: Examination
    verdict: Verdict

    def margin(self, forward_differences: bool = False) -> Array:
        """Values that differ from the best by less are equal, as far as a descent can tell."""
        x, value = self.best.x, finite_or_zero(self.best.value)
        eps, scales = precision(x, value), self.exploration.scales
        # Within very wide bounds the first values are huge, and a fit's terms are a better guide.
        scale = namespace(x).fmin(abs(finite_or_zero(scales.value - value)), scales.terms)
        # Near a minimum, an error in x shows in the value as its square.
        error = ROUNDINGS * eps**0.5 if forward_differences else eps**DIGITS
        return eps**DIGITS * abs(value) + error**2 * scale + self.verdict.noise

    def ending(self, space: Space) -> Array:
        """How the best point's test has ended; GOING if it has had none."""
        x, ending, _ = self.verdict
        near = is_near(x, self.best.x, NEAR * verify.size_of(x, space.unit_at(x)))
        return namespace(x).where(near, ending, GOING)

    def counted(self, counts: Counts) -> "Search":
        nfev, njev = self.nfev + counts.values, self.njev + counts.gradients
        return self._replace(turns=self.turns + (counts.values > 0), nfev=nfev, njev=njev)

    def offered(self, points: Point) -> "Search":
        """The search with a new best point, if one of these beats the old by more than noise."""
        new = best_of(points)
        hurdle = self.best._replace(value=self.best.value - self.verdict.noise)
        return self._replace(best=barrier(select(is_better(new, hurdle), new, self.best)))


def affordable(who: Array, price: int, evaluations: Array) -> Array:
    """As many of some lanes as these evaluations pay for."""
    return barrier(who & (who.cumsum() <= evaluations // price))
