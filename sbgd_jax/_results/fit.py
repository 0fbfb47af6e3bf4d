"""What `least_squares` returns."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.points import named_entries
from sbgd_jax._results.results import GlobalResult
from sbgd_jax._results.status import Status

_MOST_ROWS, _MOST_NAMED = 50, 5
_AS_LARGE = 1e-3  # A residual of this share of the largest is named with it.
_SAME_SUM = 1e-4  # Two sums of the same squares differ by less than this share.


_CENTRE = "If the predictors lie far from 0, as years do, centre them: the model may overflow."
_TOO_FINE = (
    "Converged as far as {} allows, but a standard error is finer than the spacing of its numbers "
    "at the answer, so the fit may be off by many such errors. Use float64, or fit the parameter "
    "as a distance from a value near it."
)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (" and more" if len(names) > _MOST_NAMED else "")


def _not_finite(residuals: ArrayTree) -> str:
    entries = named_entries(residuals, "residuals")
    bad = [name for name, value in entries if not np.isfinite(value)]
    if not bad:
        cause = "The sum of squares overflows, or a constraint is NaN, at every point tried."
        return f"{cause} {_largest(residuals)}"
    return (
        f"No point gave finite residuals. At x0, {len(bad)} of {len(entries)} are NaN or infinite: "
        f"{_listed(bad)}. Look there for NaN in the data or a sigma of 0, and leave those points "
        "out. If the data are sound, the model is undefined: give bounds within which it has a "
        "value."
    )


def _largest(residuals: ArrayTree) -> str:
    entries = named_entries(residuals, "residuals")
    most = max(abs(value) for _, value in entries)
    names = [name for name, value in entries if abs(value) >= _AS_LARGE * most]
    return f"The largest, of up to {most:.3g}: {_listed(names)}."


def _digits(value: float, error: float) -> str:
    """The value, with enough digits to match three digits of its error."""
    useful = math.log10(abs(value / error)) if value and 0 < error < math.inf else 0
    return f"{value:.{min(max(math.ceil(useful) + 3, 6), 15)}g}"


def _note(error: float, at_bound: bool, determined: bool) -> str:
    if at_bound:
        return "at a bound"
    if np.isinf(error):
        return "not determined by the data"
    return "an integer" if determined and np.isnan(error) else ""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class FitResult(GlobalResult):
    """The `GlobalResult` of `least_squares`. Print it for a table.

    `fun` is the sum of squares, or with a robust loss the sum of that. It is twice SciPy's `cost`.

    Attributes:
        residuals: Those at x, in the form in which the function returns them.
        stderr: The standard errors, a pytree like x: inf for a parameter that is not `determined`,
            and NaN for an integer, for one `at_bound`, and after a failure.
        covariance: [d, d], in the order of `jax.flatten_util.ravel_pytree(x)`, which sorts a
            dict's keys. Where `stderr` is not finite, so are that row and column.
        determined: Like x, whether the data fix each parameter.
        at_bound: Like x, whether a bound or the active constraints hold each parameter.
        dof: The count of residuals, less that of the directions in x which they determine.
    """

    residuals: ArrayTree
    stderr: ArrayTree
    covariance: jax.Array
    determined: ArrayTree
    at_bound: ArrayTree
    dof: jax.Array

    @property
    def message(self) -> Any:
        """The status in words, with the evidence or the cause. Not under jit."""
        words, status = np.array(super().message, object), np.asarray(self.status)
        for index in map(tuple, np.argwhere(status != Status.CONVERGED)):
            words[index] = self._explained(words[index], Status(status[index]), index)
        return words.tolist()

    def _explained(self, words: str, status: Status, index: tuple[int, ...]) -> str:
        """The message of one fit of a batch, with what only a fit can say."""
        if status in (Status.NOT_FINITE, Status.UNRESOLVED):
            residuals = jax.tree.map(lambda r: np.asarray(r)[index], self.residuals)
            is_hidden = status == Status.UNRESOLVED
            return f"{words} {_largest(residuals)}" if is_hidden else _not_finite(residuals)
        if status == Status.PRECISION:
            return _TOO_FINE.format(self.covariance.dtype)
        is_stuck = status in (Status.BAD_STEP, Status.BAD_GRADIENT, Status.UNBOUNDED)
        return f"{words} {_CENTRE}" if is_stuck else words

    def _report(self) -> list[str]:
        rows = [("parameter", "value", "std. error", "")]
        parts = self.x, self.stderr, self.at_bound, self.determined
        columns = (named_entries(part, "x") for part in parts)
        for (name, value), (_, error), (_, held), (_, known) in zip(*columns, strict=True):
            note = _note(error, held, known)
            shown = f"{error:.3g}" if np.isfinite(error) else "-"
            rows.append((name, _digits(float(value), float(error)), shown, note))
        widths = [max(map(len, column)) for column in zip(*rows[: _MOST_ROWS + 1], strict=True)]
        lines = [
            f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {note}".rstrip()
            for name, value, error, note in rows[: _MOST_ROWS + 1]
        ]
        if len(rows) > len(lines):
            lines.append(f"... and {len(rows) - len(lines)} more")
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.residuals)]
        counts = " + ".join(" x ".join(map(str, shape)) or "1" for shape in shapes)
        freedom = f"with {self.dof} degrees of freedom"
        squares = sum(np.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(self.residuals))
        is_robust = self.fun < (1 - _SAME_SUM) * squares
        name = "Robust loss" if is_robust else "Sum of squares"
        lines.append(f"\n{name} {self.fun:.6g}, of {counts} residuals, {freedom}.")
        if shapes == [()] and len(rows) > 2:
            lines.append(
                "Did the function return a sum of squares? It should return each residual."
            )
        return lines + self._others(
            "Other fits reach", self.minima_fun > (1 + _SAME_SUM) * self.fun
        )
