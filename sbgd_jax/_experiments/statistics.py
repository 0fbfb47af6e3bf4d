"""The statistics of an experiment."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._arguments.points import Layout
from sbgd_jax._results.results import Result

SUCCESS_RADIUS = 0.25


class Estimate(NamedTuple):
    """A mean over trials.

    Attributes:
        mean: The mean.
        standard_error: Its standard error, which is NaN for a single trial.
    """

    mean: float
    standard_error: float


def with_error(value: Estimate) -> str:
    """As "mean +- standard error"."""
    error = "" if math.isnan(value.standard_error) else f" +- {value.standard_error:.2g}"
    return f"{value.mean:.3g}{error}"


@dataclasses.dataclass(frozen=True)
class Summary:
    """An experiment in numbers. Those that need the true minimizer are None without it.

    `print` shows a line for each.

    Attributes:
        n_trials: The number of trials.
        success_rate: The share of trials that ended within `radius` of the minimizer in every
            coordinate.
        success_interval: Its Wilson interval.
        distance: The Euclidean distance to the minimizer.
        squared_distance: Its square.
        loss: The final value of the objective.
        nit: Iterations.
        nfev: Objective values.
        njev: Gradients.
    """

    n_trials: int
    success_rate: float | None
    success_interval: tuple[float, float] | None
    distance: Estimate | None
    squared_distance: Estimate | None
    loss: Estimate
    nit: Estimate
    nfev: Estimate
    njev: Estimate

    def __str__(self) -> str:
        lines = [f"n_trials = {self.n_trials:,}"]
        if self.success_interval is not None:
            low, high = self.success_interval
            lines.append(f"success_rate = {self.success_rate:.1%} ({low:.1%} to {high:.1%})")
        for name, value in vars(self).items():
            if isinstance(value, Estimate):
                lines.append(f"{name} = {with_error(value)}")
        return "\n".join(lines)


def estimate(samples: Any) -> Estimate:
    """The mean of some samples, with its standard error."""
    values = np.asarray(samples, float)
    with np.errstate(invalid="ignore", over="ignore"):
        spread = values.std(ddof=1) if values.size > 1 else math.nan
        return Estimate(float(values.mean()), float(spread / math.sqrt(values.size)))


def wilson_interval(successes: int, n_trials: int, confidence: float = 0.95) -> tuple[float, float]:
    """The Wilson score interval of a rate, which stays honest at 0% and 100%.

    Args:
        successes: The count of trials that succeeded.
        n_trials: The count of all.
        confidence: The level of the interval.

    Returns:
        Its two ends (Wilson, 1927).

    Raises:
        ValueError: If the counts do not make a rate, or `confidence` is not between 0 and 1.

    Examples:
        >>> [round(end, 3) for end in sbgd.wilson_interval(10, 10)]
        [0.722, 1.0]
    """
    if not (n_trials > 0 and 0 <= successes <= n_trials and 0 < confidence < 1):
        raise ValueError(
            "Needed: 0 <= successes <= n_trials, n_trials > 0 and 0 < confidence < 1; got "
            f"successes={successes}, n_trials={n_trials}, confidence={confidence}."
        )
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = (successes + z**2 / 2) / (n_trials + z**2)
    half = z * math.sqrt(successes * (1 - successes / n_trials) + z**2 / 4) / (n_trials + z**2)
    return (centre - half if successes else 0.0), (centre + half if successes < n_trials else 1.0)


def trial_layout(result: Result) -> Layout:
    """The layout of one solution of a result that has exactly one trial axis."""
    if np.ndim(result.fun) != 1:
        raise ValueError(
            "result must come from run_trials or monte_carlo, with one trial axis; its fun has "
            f"shape {np.shape(result.fun)}. Pick one experiment of a sweep with jax.tree.map."
        )
    return Layout.of(result.x, 1)


def errors(result: Result, minimizer: Any) -> np.ndarray:
    """[m, d], each trial's solution minus the minimizer."""
    layout = trial_layout(result)
    if layout.shapes == ((),) and np.size(minimizer) > 1:
        raise ValueError(
            f"minimizer has {np.size(minimizer)} coordinates, and the trials had a scalar x. For a "
            "vector, low or high must be one too, such as jnp.full(dim, -3.0)."
        )
    truth = layout.flatten(layout.spread_out(minimizer, "minimizer"))
    return np.asarray(layout.flatten(result.x), float) - np.asarray(truth, float)


def summarize(
    result: Result,
    minimizer: Any = None,
    *,
    radius: float = SUCCESS_RADIUS,
    confidence: float = 0.95,
) -> Summary:
    """The success rate, errors and costs of an experiment. It cannot be used under `jit`.

    Args:
        result: That of `monte_carlo` or `run_trials`, with one axis of trials.
        minimizer: The true one, as a scalar or a pytree like x. Without it there are only costs.
        radius: A trial succeeds within this distance in every coordinate, as in the paper.
        confidence: The level of the success rate's `wilson_interval`.

    Returns:
        A `Summary`.

    Raises:
        ValueError: If the result does not have one axis of trials, or `radius` is negative.
    """
    trial_layout(result)
    n_trials = len(result.fun)
    costs = [estimate(value) for value in (result.fun, result.nit, result.nfev, result.njev)]
    if minimizer is None:
        return Summary(n_trials, None, None, None, None, *costs)
    if not radius >= 0:
        raise ValueError(f"radius must be zero or positive, got {radius}.")
    error = errors(result, minimizer)
    successes = int(np.sum(np.max(np.abs(error), axis=1) <= radius))
    with np.errstate(over="ignore"):
        squares = np.sum(error**2, axis=1)
    rate = successes / n_trials, wilson_interval(successes, n_trials, confidence)
    return Summary(n_trials, *rate, estimate(np.sqrt(squares)), estimate(squares), *costs)
