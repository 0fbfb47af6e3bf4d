"""What the tables measure, and when two measurements agree."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from sbgd_jax._experiments.named import OBJECTIVES
from sbgd_jax._experiments.statistics import SUCCESS_RADIUS, errors, estimate
from sbgd_jax._experiments.studies import correct_mean
from sbgd_jax._paper.cells import Cell
from sbgd_jax._results.results import Result
from sbgd_jax.objectives import Objective


def is_rate(metric: str) -> bool:
    """Whether the metric is a share of trials."""
    return metric.startswith("success")


def is_possible(cell: Cell, value: Any, error: Any) -> bool:
    """Whether a run could have given this value and standard error. A mean may have overflowed."""
    if type(value) not in (int, float) or type(error) not in (int, float, type(None)):
        return False
    if is_rate(cell.metric):
        return 0 <= value <= 1 and error is not None and 0 <= error <= 0.5
    least = (
        OBJECTIVES[cell.setup.objective](cell.setup.d).minimum - 1e-9
        if cell.metric == "mean_loss"
        else 0
    )
    return not (value < least or (error or 0) < 0)


def _rate_error(rate: float, trials: int) -> float:
    """The binomial standard error, with one success and one failure added so that it is not 0."""
    rate = (rate * trials + 1) / (trials + 2)
    return math.sqrt(rate * (1 - rate) / trials)


def measure(metric: str, objective: Objective, result: Result) -> tuple[float, float | None]:
    """The metric and its standard error, which the corrected mean does not have."""
    if metric == "max_error_of_corrected":
        x = jax.device_get(correct_mean(objective, result).x)
        return float(np.max(np.abs(x - np.asarray(objective.minimizer)))), None
    error = errors(result, objective.minimizer)
    if is_rate(metric):
        tested = error[:, :1] if metric == "success_first_coordinate" else error
        rate = float(np.mean(np.max(np.abs(tested), axis=1) <= SUCCESS_RADIUS))
        return rate, _rate_error(rate, len(error))
    if metric.endswith("_of_mean"):
        # The same norm of the coordinates' standard errors, which also sets the noise floor.
        order = 2 if metric == "distance_of_mean" else np.inf
        mean, noise = np.linalg.norm([estimate(column) for column in error.T], order, axis=0)
        return float(mean), float(noise)
    squares = np.sum(error**2, axis=1)
    samples = {
        "mean_squared_distance": squares,
        "mean_distance": np.sqrt(squares),
        "mean_loss": result.fun,
    }
    return estimate(samples[metric])


class Measured(NamedTuple):
    """Our value for a cell."""

    cell: Cell
    value: float
    standard_error: float | None
    trials: int
    versions: dict[str, str] | None = None  # Of the libraries that computed a stored cell.

    @property
    def agrees(self) -> bool:
        """With the paper: within 3 standard errors, 3 points of a rate, or 15% of an error."""
        paper, ours = self.cell.paper, self.standard_error or 0.0
        miss = abs(self.value - paper)
        if is_rate(self.cell.metric):
            return miss <= max(3 * math.hypot(ours, _rate_error(paper, self.cell.trials)), 0.03)
        # The paper gives no uncertainty, so it is taken to have our spread.
        combined = ours * math.sqrt(1 + self.trials / self.cell.trials)
        return miss <= max(3 * combined, 0.15 * paper) or max(self.value, paper) < 1e-4

    @property
    def reference_z(self) -> float | None:
        """The distance from the reference, in combined standard errors."""
        if self.cell.reference is None:
            return None
        combined = math.hypot(self.standard_error or 0.0, self.cell.reference_se or 0.0)
        return (self.value - self.cell.reference) / max(combined, 1e-300)
