"""Success against cost, and the statistics that follow from it.

With T a trial's cost when it first succeeds, the curve is the empirical distribution of T, and

    expected cost = (the cost of all trials, each up to its success or its end) / successes

is that of a success if failed trials are started anew. Both are as in COCO (Hansen, Auger,
Brockhoff and Tusar, "Anytime performance assessment in blackbox optimization benchmarking", IEEE
Transactions on Evolutionary Computation 26, 2022).
"""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sbgd_jax._experiments.statistics import Estimate, aligned, estimate, wilson_intervals

_COLUMNS = 4  # The table shows so many budgets at most.
_NO_SUCCESS = (
    "No trial has succeeded. Check that the minimizer is that of each trial's own function, or "
    "that the target is above the least value, and that low or high has the shape of x."
)
_Interval = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The answer of `compare`. It prints as a table. Its dicts go by the methods' names.

    Attributes:
        budgets: [K], the costs at which the rates are given, in rising order.
        cost: [m] for each method: what each trial had spent at its success, or else at its end.
        succeeded: [m] for each method: whether each trial succeeded within the last budget.
        gradient_cost: The cost of a gradient, in values.
        confidence: The level of the intervals.
    """

    budgets: np.ndarray
    cost: dict[str, np.ndarray]
    succeeded: dict[str, np.ndarray]
    gradient_cost: float
    confidence: float

    @property
    def success_rate(self) -> dict[str, np.ndarray]:
        """[K] for each method: the share of trials that had succeeded within each budget."""
        return {name: self._successes(name) / len(cost) for name, cost in self.cost.items()}

    @property
    def success_interval(self) -> dict[str, _Interval]:
        """Two of [K] for each method: the ends of each rate's `wilson_interval`."""
        return {
            name: wilson_intervals(self._successes(name), len(cost), self.confidence)
            for name, cost in self.cost.items()
        }

    @property
    def expected_cost(self) -> dict[str, Estimate]:
        """For each method, the mean cost of a success, if each trial that fails is started anew.

        A trial fails at the last budget, so this figure depends on that budget. It is infinite
        without a success, and its standard error is rough with fewer than twenty.
        """
        return {name: _per_success(cost, self.succeeded[name]) for name, cost in self.cost.items()}

    def difference(self, first: str, second: str) -> tuple[np.ndarray, _Interval]:
        """One method's success rate less another's, with an interval for trials in pairs.

        The interval is that of Bonett and Price (2012). It goes by the trials in which just one of
        the two succeeds, and is narrower than the two rates' own would suggest.

        Args:
            first: The name of a method.
            second: The name of the one that is subtracted.

        Returns:
            The differences [K], and the two ends of their intervals.

        Raises:
            ValueError: If a name is not among the methods.
        """
        if unknown := {first, second} - self.cost.keys():
            raise ValueError(f"There is no method {unknown.pop()!r} among {list(self.cost)}.")
        count = min(len(self.cost[first]), len(self.cost[second]))  # They differ after Ctrl-C.
        one, other = self._hitting_costs(first)[:count], self._hitting_costs(second)[:count]
        both = self._within(np.maximum(one, other))
        wins, losses = self._within(one) - both, self._within(other) - both
        centre, unlike = (wins - losses) / (count + 2), (wins + losses + 2) / (count + 2)
        z = NormalDist().inv_cdf((1 + self.confidence) / 2)
        half = z * np.sqrt((unlike - centre**2) / (count + 2))
        return (wins - losses) / count, ((centre - half).clip(-1), (centre + half).clip(max=1))

    def at(self, budgets: ArrayLike) -> Self:
        """The same trials as they stood at other budgets. Printed, it has a column for each.

        Args:
            budgets: One or several, up to the largest that was run.

        Raises:
            ValueError: If one of them is not positive, or is beyond that.
        """
        chosen = checked_budgets(budgets, "budgets")
        if (most := chosen[-1]) > self.budgets[-1]:
            raise ValueError(f"The budget was {self.budgets[-1]:g}, which is under {most:g}.")
        return dataclasses.replace(
            self,
            budgets=chosen,
            cost={name: np.minimum(cost, most) for name, cost in self.cost.items()},
            succeeded={name: self._hitting_costs(name) <= most for name in self.cost},
        )

    def _hitting_costs(self, name: str) -> np.ndarray:
        return np.where(self.succeeded[name], self.cost[name], np.inf)

    def _within(self, costs: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(costs), self.budgets, side="right")

    def _successes(self, name: str) -> np.ndarray:
        return self._within(self._hitting_costs(name))

    def __str__(self) -> str:
        shown = self.at(_shown(self.budgets))
        rates, intervals, costs = shown.success_rate, shown.success_interval, shown.expected_cost
        head = ["method", "trials", *(f"within {budget:,.10g}" for budget in shown.budgets)]
        rows = [[*head, "cost of a success"]]
        for name, cost in self.cost.items():
            percents = 100 * np.array([rates[name], *intervals[name]]).T
            cells = ["{:.1f} ({:.1f}-{:.1f})".format(*numbers) for numbers in percents]
            rows.append([name, f"{len(cost):,}", *cells, _as_text(costs[name])])
        lines = [
            f"{aligned(rows)}\n",
            "These are the percentages of trials that succeed within each cost, with "
            f"{100 * self.confidence:g}% intervals.",
            f"The cost is {cost_in_words(self.gradient_cost)}.",
            "That of a success, +- its standard error, is for trials that start anew when they "
            f"stop or reach {self.budgets[-1]:,.10g}.",
        ]
        if not any(map(np.any, self.succeeded.values())):
            lines.append(_NO_SUCCESS)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Comparison:\n{self}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def checked_budgets(value: ArrayLike, name: str) -> np.ndarray:
    """One budget or several, in rising order."""
    budgets = np.atleast_1d(value)
    if budgets.dtype.kind not in "fiu" or budgets.ndim > 1 or not budgets.size:
        raise TypeError(f"{name} must be a number or a list of numbers, got {value!r}.")
    if not np.all((budgets > 0) & (budgets < 2**31)):
        raise ValueError(f"{name} must be positive and under 2**31, got {value!r}.")
    return np.unique(budgets.astype(float))


def cost_in_words(gradient_cost: float) -> str:
    factor = "" if gradient_cost == 1 else f"{gradient_cost:g} * "
    return "values" + f" + {factor}gradients" * (gradient_cost > 0)


def _per_success(cost: np.ndarray, succeeded: np.ndarray) -> Estimate:
    """A ratio of two means, with its standard error by the delta method."""
    if not succeeded.any():
        return Estimate(math.inf, math.nan)
    ratio = float(cost.sum() / succeeded.sum())
    error = estimate(cost - ratio * succeeded).standard_error
    return Estimate(ratio, error / float(succeeded.mean()))


def _as_text(cost: Estimate) -> str:
    if cost.mean == math.inf:
        return "no success"
    error = "" if math.isnan(cost.standard_error) else f" +- {cost.standard_error:,.0f}"
    return f"{cost.mean:,.0f}{error}"


def _shown(budgets: np.ndarray) -> np.ndarray:
    """All of a few budgets. Of many, the last, and some round ones below it."""
    if len(budgets) <= 2 * _COLUMNS:
        return budgets
    round_ones = np.outer(10.0 ** np.arange(10), [1, 3]).ravel()
    round_ones = round_ones[(round_ones >= budgets[0]) & (round_ones <= budgets[-1] / 2)]
    return np.append(round_ones, budgets[-1])[-_COLUMNS:]
