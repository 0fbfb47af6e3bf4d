"""The statistics of an experiment."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._arguments.checks import require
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


def aligned(rows: list[list[str]]) -> str:
    """Rows of text as a table for the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Summary:
    """An experiment in numbers. Those that need the true minimizer are None without it.

    `print` shows a line for each. For a `sweep`, each number is an array in the shape of the grid,
    and `print` shows a table with a row for each of its points.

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

    def _texts(self, point: tuple[int, ...]) -> dict[str, str]:
        """The figures at one point of the grid."""
        texts = {}
        if self.success_interval is not None:
            numbers = (
                np.asarray(one)[point] for one in (self.success_rate, *self.success_interval)
            )
            texts["success_rate"] = "{:.1%} ({:.1%} to {:.1%})".format(*numbers)
        for name, value in vars(self).items():
            if isinstance(value, Estimate):
                texts[name] = with_error(Estimate(*(np.asarray(one)[point] for one in value)))
        return texts

    def __str__(self) -> str:
        head, points = f"n_trials = {self.n_trials:,}", list(np.ndindex(np.shape(self.loss.mean)))
        if points == [()]:
            return "\n".join([head, *map(" = ".join, self._texts(()).items())])
        rows = [{"point": str(list(point)), **self._texts(point)} for point in points]
        columns = [name for name in rows[0] if name not in ("squared_distance", "nit")]
        return f"{head}\n{aligned([columns, *([row[name] for name in columns] for row in rows)])}"


def estimate(samples: Any) -> Estimate:
    """The mean of some samples along their last axis, with its standard error."""
    values = np.asarray(samples, float)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, count = values.mean(-1), values.shape[-1]
        spread = values.std(-1, ddof=1) if count > 1 else mean * math.nan
        return Estimate(_plain(mean), _plain(spread / math.sqrt(count)))


def _plain(values: np.ndarray) -> Any:
    """A Python float, unless it has axes."""
    return values if np.ndim(values) else float(values)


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


def wilson_intervals(successes: np.ndarray, n_trials: int, confidence: float) -> tuple[Any, Any]:
    """`wilson_interval` for each of some counts."""
    low, high = np.vectorize(wilson_interval)(successes, n_trials, confidence)
    return _plain(low), _plain(high)


def checked_radius(radius: float) -> float:
    if not radius >= 0:
        raise ValueError(f"radius must be zero or positive, got {radius}.")
    return radius


def minimizers(layout: Layout, minimizer: Any, n_trials: int) -> np.ndarray:
    """[1, d] if the trials share their minimizer, and otherwise [m, d]."""
    if layout.shapes == ((),) and np.size(minimizer) not in (1, n_trials):
        raise ValueError(
            f"minimizer has {np.size(minimizer)} coordinates, and the trials had a scalar x. For a "
            "vector, low or high must be one too, such as jnp.full(dim, -3.0)."
        )
    points = np.asarray(layout.one_or_each(minimizer, n_trials, "minimizer"))
    require(np.isfinite, "minimizer must be finite, got {}.", points)
    return points


def trial_layout(result: Result) -> Layout:
    """The layout of one solution of a result that has exactly one trial axis."""
    if np.ndim(result.fun) != 1:
        raise ValueError(
            "result must come from run_trials or monte_carlo, with one trial axis; its fun has "
            f"shape {np.shape(result.fun)}. Pick one experiment of a sweep with jax.tree.map."
        )
    return Layout.of(result.x, 1)


def errors(result: Result, minimizer: Any) -> np.ndarray:
    """[..., m, d], each trial's solution minus its minimizer."""
    layout = Layout.of(result.x, np.ndim(result.fun))
    truth = minimizers(layout, minimizer, np.shape(result.fun)[-1])
    return np.asarray(layout.flatten(result.x), float) - truth


def summarize(
    result: Result,
    minimizer: Any = None,
    *,
    radius: float = SUCCESS_RADIUS,
    confidence: float = 0.95,
) -> Summary:
    """The success rate, errors and costs of an experiment. It cannot be used under `jit`.

    Args:
        result: That of `monte_carlo`, `run_trials` or `sweep`. The trials are its last batch axis.
        minimizer: The true one, as a scalar or a pytree like x, or with a row for each trial.
            Without it there are only costs.
        radius: A trial succeeds within this distance in every coordinate, as in the paper.
        confidence: The level of the success rate's `wilson_interval`.

    Returns:
        A `Summary`.

    Raises:
        ValueError: If the result has no axis of trials, or `radius` is negative.
    """
    if not np.ndim(result.fun):
        raise ValueError("result must come from monte_carlo, run_trials or sweep, not one run.")
    n_trials = np.shape(result.fun)[-1]
    costs = [estimate(value) for value in (result.fun, result.nit, result.nfev, result.njev)]
    if minimizer is None:
        return Summary(n_trials, None, None, None, None, *costs)
    error = errors(result, minimizer)
    successes = np.sum(np.max(np.abs(error), axis=-1) <= checked_radius(radius), axis=-1)
    with np.errstate(over="ignore"):
        squares = np.sum(error**2, axis=-1)
    rate = _plain(successes / n_trials), wilson_intervals(successes, n_trials, confidence)
    return Summary(n_trials, *rate, estimate(np.sqrt(squares)), estimate(squares), *costs)
