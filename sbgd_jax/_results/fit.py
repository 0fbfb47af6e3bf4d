"""What `least_squares` and `maximum_likelihood` return."""

import dataclasses
import math
from typing import Any, TypedDict

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.points import Layout, named_entries
from sbgd_jax._local.geometry import SAME_POINT
from sbgd_jax._results.results import GlobalResult
from sbgd_jax._results.status import Status
from sbgd_jax._runtime.arrays import Array, numpy_rules, numpy_unless_jax

_MOST_ROWS, _MOST_NAMED = 50, 5
_AS_LARGE = 1e-3  # A residual of this share of the largest is named with it.
_SAME_SUM = 1e-4  # Two sums of the same squares differ by less than this share.
_STRONG = 0.9  # A correlation that is worth naming.
# In chi-square. A rival is ruled out at three standard deviations, and one that is higher by a
# thousandth is the same fit in other words.
_RIVAL, _TWIN = 9, 1e-3
_AGAIN = 0.3  # In standard errors. A minimum that is nearer than this is the best fit itself.

_STUCK = (Status.BAD_STEP, Status.BAD_GRADIENT, Status.UNBOUNDED)
_CENTRE = "If the predictors lie far from 0, as years do, centre them: the model may overflow."
_TOO_FINE = (
    "Converged as far as {} allows, but a standard error is finer than the spacing of its numbers "
    "at the answer, so the fit may be off by many such errors. Use float64, or fit the parameter "
    "as a distance from a value near it."
)


class Details(TypedDict):
    """What a fit's intervals, propagated errors and criteria need besides its public fields.

    They are arrays of the same shapes whatever the options were, so any two fits can be stacked.
    """

    root: Array  # Of the covariance, as in `Uncertainty`.
    lower: Array  # The flat bounds.
    upper: Array
    integers: Array
    has_constraints: Array
    n_parameters: Array  # Those that neither equal bounds nor equalities fix.
    n_points: Array  # 0 if it is not known.
    absolute: Array  # Whether the noise is known, and is not to be estimated from the scatter.
    loss: Array  # As `loss_code` gives it.
    f_scale: Array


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


class Estimates(GlobalResult):
    """What all fits share. Its subclasses are dataclasses, and have these fields."""

    stderr: ArrayTree
    covariance: jax.Array
    determined: ArrayTree
    at_bound: ArrayTree
    _details: Details | None

    @property
    def aic(self) -> Array:
        """Akaike's information criterion. Of models of the same data, the lowest is the best."""
        return self._criterion(lambda xp, n_points: 2)

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion, which asks more of each further parameter."""
        return self._criterion(
            lambda xp, n_points: xp.log(xp.where(n_points > 0, n_points, xp.nan))
        )

    def _criterion(self, price: Any) -> Array:
        """The deviance, and a `price(xp, n_points)` for each parameter."""
        xp, dtype = numpy_unless_jax(self.fun), self.fun.dtype
        n_parameters, n_points = (xp.asarray(count, dtype) for count in self._counts())
        with np.errstate(all="ignore"):
            return self._deviance(n_points) + price(xp, n_points) * n_parameters

    def _counts(self) -> tuple[Array, Array]:
        assert self._details is not None
        return self._details["n_parameters"], self._details["n_points"]

    def _deviance(self, n_points: Array) -> Array:
        """Minus twice the log-likelihood, but for a constant."""
        raise NotImplementedError

    def _chi_square_unit(self) -> Array:
        """The rise of `fun` at one standard error."""
        raise NotImplementedError

    @property
    def message(self) -> Any:
        """The status in words, with the evidence or the cause. Not under jit."""
        words, status = np.array(super().message, object), np.asarray(self.status)
        for index in map(tuple, np.argwhere(status != Status.CONVERGED)):
            words[index] = self._explained(words[index], Status(status[index]), index)
        return words.tolist()

    def _explained(self, words: str, status: Status, index: tuple[int, ...]) -> str:
        """The message of one fit of a batch, with what only a fit can say."""
        if status == Status.PRECISION:
            return _TOO_FINE.format(self.covariance.dtype)
        return f"{words} {_CENTRE}" if status in _STUCK else words

    def _report(self) -> list[str]:
        return self._report_with(Layout.of(self.x).names)

    def _report_with(self, names: list[str]) -> list[str]:
        """The lines of `print`, with these names for the flat parameters."""
        return [
            *self._table(names),
            "",
            *self._quality(),
            *self._correlations(names),
            *self._rivals(names),
        ]

    def _quality(self) -> list[str]:
        """The lines on `fun`, and on the other minima."""
        raise NotImplementedError

    def _table(self, names: list[str]) -> list[str]:
        rows = [("parameter", "value", "std. error", "")]
        columns = map(
            Layout.of(self.x).flatten, (self.x, self.stderr, self.at_bound, self.determined)
        )
        for name, value, error, held, known in zip(names, *columns, strict=True):
            shown = f"{error:.3g}" if np.isfinite(error) else "-"
            rows.append(
                (name, _digits(float(value), float(error)), shown, _note(error, held, known))
            )
        widths = [max(map(len, column)) for column in zip(*rows[: _MOST_ROWS + 1], strict=True)]
        lines = [
            f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {note}".rstrip()
            for name, value, error, note in rows[: _MOST_ROWS + 1]
        ]
        return lines + [f"... and {len(rows) - len(lines)} more"] * (len(rows) > len(lines))

    def _correlations(self, names: list[str]) -> list[str]:
        errors = Layout.of(self.x).flatten(self.stderr)
        with np.errstate(all="ignore"):
            table = np.triu(self.covariance / errors / errors[:, None], 1)
        strong = sorted(np.argwhere(abs(table) >= _STRONG), key=lambda pair: -abs(table[*pair]))
        words = [f"{names[i]} and {names[j]} {table[i, j]:+.3f}" for i, j in strong[:_MOST_NAMED]]
        more = f", and {len(strong) - len(words)} more" * (len(strong) > len(words))
        return [f"Strong correlations: {', '.join(words)}{more}."] if words else []

    def _rivals(self, names: list[str]) -> list[str]:
        parts = self.x, self.stderr, self.minima, self.determined
        x, errors, minima, determined = map(Layout.of(self.x).flatten, parts)
        with np.errstate(all="ignore"):
            gaps = (self.minima_fun[1:] - self.fun) / self._chi_square_unit()

        def first(among: np.ndarray) -> str:
            pairs = list(zip(names, minima[1 + among.argmax()], strict=True))[:_MOST_ROWS]
            return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

        # The same numbers in any order, as when two peaks swap places, are the best fit again.
        order = np.argsort(x)
        near = np.fmax(_AGAIN * errors, SAME_POINT * abs(x))[order]
        again = (abs(np.sort(minima[1:]) - x[order]) <= near).all(1)
        gaps[again & (gaps < _AGAIN**2)] = np.nan
        twins, rivals, lines = gaps <= _TWIN, (gaps > _TWIN) & (gaps < _RIVAL), []
        if twins.any() and determined.all():
            lines.append(f"Another fit is as good, as when a sign is free: {first(twins)}.")
        if rivals.any():
            gap = f"with a chi-square that is higher by {gaps[rivals.argmax()]:.2g}"
            lines.append(f"A rival fit is nearly as good, {gap}: {first(rivals)}.")
        return lines


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class FitResult(Estimates):
    """The `GlobalResult` of `least_squares`. Print it for a table.

    `fun` is the sum of squares, or with a robust loss the sum of that. It is twice SciPy's `cost`.
    With n residuals and k free parameters, `aic` is n log(fun / n) + 2 k, and `bic` has log(n) in
    the place of 2. Those are lmfit's, and take the size of the noise for unknown.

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
    _details: Details | None = None  # Releases up to 0.3.0 stored none.

    def _counts(self) -> tuple[Array, Array]:
        if self._details is not None:
            return super()._counts()
        return self._n_residuals - self.dof, self._n_residuals

    @property
    def _n_residuals(self) -> int:
        """With the masked ones. A complex number counts as two."""
        leaves = jax.tree.leaves(self.residuals)
        return sum(leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in leaves) // self.fun.size

    def _deviance(self, n_points: Array) -> Array:
        return n_points * numpy_unless_jax(self.fun).log(self.fun / n_points)

    def _chi_square_unit(self) -> Array:
        xp, is_known = (
            numpy_unless_jax(self),
            self._details is not None and self._details["absolute"],
        )
        with numpy_rules():
            return xp.where(is_known, 1, self.fun / xp.maximum(self.dof, 1).astype(self.fun.dtype))

    def _explained(self, words: str, status: Status, index: tuple[int, ...]) -> str:
        if status not in (Status.NOT_FINITE, Status.UNRESOLVED):
            return super()._explained(words, status, index)
        residuals = jax.tree.map(lambda r: np.asarray(r)[index], self.residuals)
        is_hidden = status == Status.UNRESOLVED
        return f"{words} {_largest(residuals)}" if is_hidden else _not_finite(residuals)

    def _quality(self) -> list[str]:
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.residuals)]
        counts = " + ".join(" x ".join(map(str, shape)) or "1" for shape in shapes)
        freedom = f"with {self.dof} degrees of freedom"
        squares = sum(np.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(self.residuals))
        is_robust = self.fun < (1 - _SAME_SUM) * squares
        name = "Robust loss" if is_robust else "Sum of squares"
        lines = [f"{name} {self.fun:.6g}, of {counts} residuals, {freedom}."]
        if shapes == [()] and len(self.covariance) > 1:
            lines.append(
                "Did the function return a sum of squares? It should return each residual."
            )
        return lines + self._others(
            "Other fits reach", self.minima_fun > (1 + _SAME_SUM) * self.fun
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class LikelihoodResult(Estimates):
    """The `GlobalResult` of `maximum_likelihood`. Print it for a table.

    `fun` is minus the log-likelihood. With k free parameters, `aic` is 2 fun + 2 k. `bic` has
    log(n_points) in the place of the last 2, and is NaN unless the fit was given `n_points`.

    Attributes:
        stderr: The standard errors, a pytree like x: inf for a parameter that is not `determined`,
            and NaN for an integer, for one `at_bound`, and after a failure.
        covariance: [d, d], the inverse of the Hessian, in the order of
            `jax.flatten_util.ravel_pytree(x)`, which sorts a dict's keys. Where `stderr` is not
            finite, so are that row and column.
        determined: Like x, whether the data fix each parameter. They do not if it has a part in a
            direction along which the Hessian is not clearly positive.
        at_bound: Like x, whether a bound or the active constraints hold each parameter.
    """

    stderr: ArrayTree
    covariance: jax.Array
    determined: ArrayTree
    at_bound: ArrayTree
    _details: Details | None = None

    def _deviance(self, n_points: Array) -> Array:
        return 2 * self.fun

    def _chi_square_unit(self) -> Array:
        return numpy_unless_jax(self.fun).full_like(self.fun, 0.5)

    def _explained(self, words: str, status: Status, index: tuple[int, ...]) -> str:
        if status in _STUCK:
            words += " Check that nll is minus the log-likelihood, and bound rates and areas at 0."
        return super()._explained(words, status, index)

    def _quality(self) -> list[str]:
        is_higher = self.minima_fun > self.fun + _TWIN * self._chi_square_unit()
        line = (
            f"Minus the log-likelihood {self.fun:.10g}, with {self._counts()[0]} free parameters."
        )
        return [line, *self._others("Other fits reach", is_higher)]
