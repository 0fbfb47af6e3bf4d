"""The arguments of SciPy's `curve_fit`, as residuals. Its errors keep their types and key words."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.bounds import Bounds
from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.domain import is_closed, spread_of_a_fit
from sbgd_jax._arguments.functions import Function, Role
from sbgd_jax._arguments.masks import as_nan, marks_of
from sbgd_jax._arguments.points import replaced
from sbgd_jax._runtime.arrays import Array, is_concrete, norm, numpy_unless_jax

_FAR_FROM_0 = 10  # Times their range.


class Data(NamedTuple):
    """The residuals are `whitening @ (weights * (model - y))`, and either factor may be None."""

    x: Any  # Whatever the model takes.
    y: Array
    weights: Array
    whitening: Array

    @property
    def sigma(self) -> Array:
        """The standard deviations as they were given: one, one for each point, or None."""
        if self.whitening is not None:
            root = numpy_unless_jax(self.whitening).linalg.inv(self.whitening)
            return norm(root).reshape(self.y.shape)
        return None if self.weights is None else 1 / abs(self.weights)


def _floats(values: Any, name: str) -> Array:
    """An array of floats, in NumPy if its values are known. A masked number becomes NaN."""
    if not is_concrete(values):
        values = jnp.asarray(values)
    elif not np.ma.isMaskedArray(values):
        values = np.asarray(values)
    if np.iscomplexobj(values):
        raise TypeError(f"{name} must be real. sbgd.least_squares takes complex residuals.")
    if not is_concrete(values):
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    return as_nan(_numbers(values))


def _numbers(values: np.ndarray) -> np.ndarray:
    """A copy in floats. Dates and durations count in their own unit, and NaT becomes NaN."""
    numbers = values.astype(float)
    if values.dtype.kind in "mM":
        numbers[np.isnat(values)] = np.nan
    return numbers


def time_unit(xdata: Any) -> str | None:
    """The dtype of predictors that are dates or durations, and that `predictors` makes numbers."""
    is_row = isinstance(xdata, list | tuple) and len(set(map(np.shape, xdata))) == 1
    if not ((is_row and is_concrete(xdata)) or isinstance(xdata, np.ndarray)):
        return None
    dtype = np.asarray(xdata).dtype
    return dtype.name if dtype.kind in "mM" else None


def in_time_unit(xdata: Any, unit: str | None) -> Any:
    """Dates or durations as the numbers that they are in a fit's `time_unit`."""
    if unit is None or not is_concrete(xdata) or np.asarray(xdata).dtype.kind in "biuf":
        return xdata
    zero = np.zeros((), unit)
    try:
        times = np.asarray(xdata, np.dtype(unit).kind + "8")
        return (times - zero) / (np.ones((), unit) - zero)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The fit's xdata were {unit}, to which these do not convert.") from error


def predictors(xdata: Any) -> Any:
    """As in SciPy, what is no array or sequence of them goes to the model as it is."""
    if not isinstance(xdata, list | tuple | np.ndarray | jax.Array):
        return xdata
    is_ragged = isinstance(xdata, list | tuple) and len(set(map(np.shape, xdata))) > 1
    return tuple(map(predictors, xdata)) if is_ragged else _floats(xdata, "xdata")


def _table(x: Any, y: Array) -> np.ndarray | None:
    """[k, points], the numbers of the predictors, if they go point by point with y."""
    try:
        table = _numbers(np.asarray(x))
    except (TypeError, ValueError):
        return None
    table = table.T if hasattr(x, "iloc") else table
    fits = y.ndim and y.size and table.shape[-y.ndim :] == y.shape
    return table.reshape(-1, y.size) if fits else None


def _gaps(x: Any, y: Array) -> np.ndarray:
    """A mask of the points that have a NaN."""
    table = _table(x, y)
    return np.isnan(y).ravel() | (table is not None and np.isnan(table).any(0))


def _without(gaps: np.ndarray, x: Any, y: Array, sigma: Array) -> tuple[Any, Array, Array]:
    if not gaps.any():
        return x, y, sigma
    if _table(x, y) is None:
        raise ValueError("To omit points, xdata must be an array that ends in the shape of ydata.")
    if sigma is not None and sigma.size == y.size:
        sigma = sigma.ravel()[~gaps]
    elif sigma is not None and sigma.shape == (y.size, y.size):
        sigma = sigma[~gaps][:, ~gaps]
    x = x.iloc[~gaps] if hasattr(x, "iloc") else np.asarray(x)[..., ~gaps.reshape(y.shape)]
    return x, y.ravel()[~gaps], sigma


def _factors(sigma: Array, y: Array) -> tuple[Array, Array]:
    """The weights and the whitening of `Data`."""
    if sigma is None:
        return None, None
    xp = numpy_unless_jax(sigma)
    if sigma.size == 1 or sigma.shape in (y.shape, (y.size,)):
        require(lambda s: abs(s) > 0, "`sigma` must not be 0 or NaN, got {}.", sigma)
        return 1 / sigma.reshape(() if sigma.size == 1 else y.shape), None
    if sigma.shape != (y.size, y.size):
        raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for ydata of {y.shape}.")
    require(np.isfinite, "The matrix `sigma` must be finite, got {}.", sigma)
    try:
        return None, xp.linalg.inv(xp.linalg.cholesky(sigma))
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error


def checked_data(
    xdata: Any, ydata: Any, sigma: Array, check_finite: bool | None, nan_policy: str | None
) -> Data:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}."
        )
    x, y = predictors(xdata), _floats(ydata, "ydata")
    sigma = None if sigma is None else _floats(sigma, "sigma")
    rows = xdata if isinstance(xdata, list | tuple) else ()
    is_masked = any(map(np.ma.is_masked, [ydata, xdata, *rows]))
    omits = nan_policy == "omit" and not check_finite
    if (is_masked or omits) and not is_concrete((x, y, sigma)):
        raise ValueError("Leaving points out changes the shapes, so the data cannot be traced.")
    if is_masked:
        x, y, sigma = _without(_gaps(marks_of(xdata), np.array(marks_of(ydata))), x, y, sigma)
    if omits:
        x, y, sigma = _without(_gaps(x, y), x, y, sigma)
    if not y.size:
        raise ValueError("`ydata` must not be empty!")
    for name, values in {"xdata": _table(x, y) if hasattr(x, "iloc") else x, "ydata": y}.items():
        way_out = "Pass nan_policy='omit' to leave out points with NaN."
        if not isinstance(values, np.ndarray):
            continue
        if check_finite or (check_finite is None and nan_policy is None):
            require(np.isfinite, f"{name} must not contain infs or NaNs. {way_out}", values)
        elif nan_policy == "raise":
            require(lambda v: ~np.isnan(v), f"The input contains nan values in {name}.", values)
    require(lambda v: ~np.isinf(v), "ydata must not contain infs. Leave those points out.", y)
    return Data(x, y, *_factors(sigma, y))


def new_sigma(given: Any, data: Data, x: Any, shape: tuple[int, ...]) -> Array:
    """That of new measurements of this shape at the predictors x: as given, or else the fit's."""
    if given is not None:
        sigma = _floats(given, "sigma")
        if sigma.size != 1 and sigma.shape != shape:
            raise ValueError(f"sigma has shape {sigma.shape}, and the model's values {shape}.")
        require(lambda s: s >= 0, "sigma must be 0 or more, got {}.", sigma)
        return sigma.reshape(()) if sigma.size == 1 else sigma
    if (sigma := data.sigma) is None or sigma.size == 1:
        return np.ones(()) if sigma is None else sigma
    if is_concrete(sigma) and np.ptp(sigma) == 0:
        return sigma.ravel()[0]
    if is_concrete((x, data.x)) and shape == data.y.shape:
        old, new = _table(data.x, data.y), _table(x, data.y)
        if old is not None and new is not None and np.array_equal(old, new):
            return sigma
    raise ValueError(
        "The fit had a sigma for each point, so the noise of new measurements is not known. Pass "
        "theirs to band as sigma."
    )


def refuse_infinite_predictors(model: Callable[..., Any], p0: Array, data: Data) -> None:
    """They are allowed where the model has a limit, as a decay has at the end of time."""
    if not is_concrete((p0, data)) or (table := _table(data.x, data.y)) is None:
        return
    if (infinite := np.isinf(table).any(0)).any():
        with np.errstate(all="ignore"):
            values = np.broadcast_to(model(copied(data.x), *p0), data.y.shape).ravel()
        message = "xdata must not contain infs at which f is {}. Leave those points out."
        require(np.isfinite, message, values[infinite])


def copied(x: Any) -> Any:
    """Predictors with their own copy of each array, series or table."""
    return replaced(x, lambda v: isinstance(v, np.ndarray) or hasattr(v, "iloc"), copy.deepcopy)


def parameter_names(model: Callable[..., Any], count: int | None) -> tuple[str, ...]:
    """The names after the first in its signature. Without a `count`, they tell it too."""
    try:
        listed = inspect.signature(model).parameters.values()
        names = [one.name for one in listed if one.kind <= one.POSITIONAL_OR_KEYWORD][1:]
    except (TypeError, ValueError):
        names = []
    if count is None and not names:
        raise ValueError("Unable to determine number of fit parameters. Give p0.")
    return tuple(names[n] if n < len(names) else f"p[{n}]" for n in range(count or len(names)))


def first_guess(p0: Any, names: tuple[str, ...], box: Bounds) -> Array:
    """SciPy's default is 1, or else the middle of the bounds, or 1 inside the only one."""
    (lower, upper), xp = box, numpy_unless_jax(box)
    require(np.less_equal, "Each lower bound must not be above its upper one: {} > {}.", *box)
    if p0 is not None:
        require(np.isfinite, "p0 must be finite, got {}.", p0)
        message = "Initial guess is outside of provided bounds: p0 has {}, for {} to {}."
        require(lambda p, low, high: (low <= p) & (p <= high), message, p0, lower, upper)
        return p0
    has_lower, has_upper = (is_closed(xp, side, side, side.dtype) for side in box)
    lower, upper = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    guess = xp.where(has_upper, xp.where(has_lower, (lower + upper) / 2, upper - 1), lower + 1)
    return xp.clip(guess, *box)


def spread_of(guess: Array, box: Bounds, data: Data) -> Array:
    """A guess that lies among predictors far from 0, such as dates, is taken for a position.

    Its size then says nothing of its scale, and the range of those predictors does.
    """
    spread = spread_of_a_fit(guess, box)
    if not is_concrete(data.x) or (table := _table(data.x, data.y)) is None:
        return spread
    xp, widths = numpy_unless_jax(guess, spread), np.ptp(table, axis=1)
    for least, width in zip(table.min(1).tolist(), widths.tolist(), strict=True):
        if 0 < _FAR_FROM_0 * width < abs(least) < np.inf:
            among = (least - width <= guess) & (guess <= least + 2 * width)
            is_open = xp.isinf(box.lb) | xp.isinf(box.ub)
            spread = xp.where(among & is_open, width, spread)
    return spread


def checked_guess(p0: Any) -> Array:
    if p0 is None:
        return None
    p0 = _floats(p0 if hasattr(p0, "shape") or np.isscalar(p0) else list(p0), "p0").ravel()
    if not p0.size:
        raise ValueError("p0 holds no numbers.")
    return p0


def values_of(model: Callable[..., Any], p: Array, x: Any) -> Array:
    values = model(x, *p)
    return np.asanyarray(values) if is_concrete(values) else jnp.asarray(values)


def weighted_residuals(
    model: Callable[..., Any], jac: Any, by_columns: bool, data: Data
) -> Function:
    """The residuals of a model, as a function of its parameters."""

    # Workers get these three by value. They name nothing of this package, so as not to import JAX.
    def weighted(rows: Array, weights: Array, whitening: Array) -> Array:
        if weights is not None:
            rows = rows * weights.reshape(-1, 1).astype(rows.dtype)
        return rows if whitening is None else whitening.astype(rows.dtype) @ rows

    def residuals(p: Array, x: Any, y: Array, *factors: Array) -> Array:
        values = model(x, *p)
        is_jax = not isinstance(p, np.ndarray) and not np.ma.isMaskedArray(values)
        values = p.__array_namespace__().asarray(values) if is_jax else np.asanyarray(values)
        if values.shape != y.shape and 1 not in (values.size, y.size):
            raise ValueError(f"f returns shape {values.shape}, and ydata has shape {y.shape}.")
        return weighted((values.ravel() - y.ravel())[:, None], *factors)[:, 0]

    def jacobian(p: Array, x: Any, _: Array, *factors: Array) -> Array:
        rows = np.asarray(jac(x, *p), float)
        rows = rows.T if by_columns else rows
        if rows.shape[-1:] != p.shape and len(p) > 1:
            raise ValueError(
                f"jac must return a column for each parameter, got shape {rows.shape}."
            )
        return weighted(rows.reshape(-1, len(p)), *factors)

    return of_a_model(residuals, tuple(data))._replace(jac=jacobian if callable(jac) else None)


def of_a_model(fun: Callable[..., Any], args: tuple[Any, ...]) -> Function:
    """A function of the parameters that calls the model, which is more often NumPy's than not."""
    return Function("f", Role.RESIDUALS, fun, args, may_be_numpy=True, is_numpy_usual=True)
