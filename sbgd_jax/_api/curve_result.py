"""What `curve_fit` returns."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from sbgd_jax._arguments import curve
from sbgd_jax._arguments.bounds import Bounds
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, checked_loss
from sbgd_jax._calls.search import SearchOptions, checked_problem
from sbgd_jax._calls.uncertainty import linearized, profile_intervals, quantile, residual_variance
from sbgd_jax._inference.covariance import root_of
from sbgd_jax._inference.implicit import without_derivative
from sbgd_jax._local.geometry import SAME_POINT, precision
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.numpy.calls import as_in_plain_python
from sbgd_jax._problem.numpy.workers import Portable
from sbgd_jax._results.fit import FitResult
from sbgd_jax._results.results import is_printable
from sbgd_jax._runtime.arrays import Array, is_concrete, matmul, norm, numpy_rules, numpy_unless_jax
from sbgd_jax._runtime.context import Context, in_doubles_if_eager
from sbgd_jax._runtime.programs import Static

_FORMAT_VERSION = 2  # Of a pickle.
KEPT_OPTIONS = ("absolute_sigma", "integrality", "constraints")  # Of the search.
_STRONG, _MOST_SHOWN = 0.9, 5  # A correlation that is worth a line, and how many lines.
# A model has changed if its values have by this share of the residuals, and beyond rounding.
_CHANGED, _SAME_DIGITS = 0.01, 0.4
# In variances of a residual. A rival is ruled out at three standard deviations, and one that is
# higher by a thousandth is the same fit in other words.
_RIVAL, _TWIN = 9, 1e-3
_AGAIN = 0.3  # In standard errors. A minimum that is nearer than this is the best fit itself.


@jax.tree_util.register_pytree_node_class
class CurveFit(tuple[Any, ...]):
    """The tuple `(popt, pcov)` of `curve_fit`, with the means to go beyond it. It is a pytree.

    Printing it shows the parameters by name, with their errors, any strong correlations, and any
    rival fit that is nearly as good. With `full_output=True` the tuple has SciPy's five items.

    Attributes:
        result: The `FitResult`, with the status, the residuals and the other minima.
    """

    result: FitResult
    _arrays: dict[str, Any]  # "data" as in `Data`, "box", "f_scale", and the covariance's "root".
    _settings: dict[str, Any]  # The model, and the options that are no arrays.

    def __new__(
        cls, items: Iterable[Any], result: FitResult, arrays: Any, settings: dict[str, Any]
    ) -> Self:
        fit = super().__new__(cls, items)
        fit.result, fit._arrays, fit._settings = result, arrays, settings
        return fit

    def tree_flatten(self) -> tuple[Any, Any]:
        """For JAX."""
        return (tuple(self), self.result, self._arrays), Static(self._settings)

    @classmethod
    def tree_unflatten(cls, settings: Any, children: Any) -> Self:
        """For JAX."""
        return cls(children[0], children[1], children[2], settings.value)

    def __reduce__(self) -> Any:
        state = {"format_version": _FORMAT_VERSION, "settings": Portable(self._settings)}
        return type(self), (tuple(self), self.result, self._arrays, {}), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > _FORMAT_VERSION:
            raise ValueError("This fit was stored by a later release. Upgrade sbgd-jax.")
        settings = state["settings"]
        self._settings = settings.value if isinstance(settings, Portable) else settings
        if state["format_version"] == 1:
            self._arrays = {"root": root_of(np.asarray(self._arrays["covariance"])), **self._arrays}
            self._settings = {"time_unit": None, **self._settings}

    def _posed(self, context: Context, function: Function) -> tuple[list[Function], Domain]:
        """A function with the fit's constraints after it, and their domain round the solution."""
        x, errors, xp = self.result.x, self.result.stderr, numpy_unless_jax(self.result)
        # The guess sets the scales, so a parameter that is about 0 gets the size of its error.
        guess = xp.where(xp.isfinite(errors) & (abs(x) < errors), xp.copysign(errors, x), x)
        box, data = Bounds(*self._arrays["box"]), curve.Data(*self._arrays["data"])
        kept = {name: self._settings[name] for name in KEPT_OPTIONS}
        options = SearchOptions(spread=curve.spread_of(guess, box, data), bounds=box, **kept)
        return checked_problem(context, function, guess, options)

    def _residuals(self, context: Context) -> tuple[list[Function], Domain]:
        return self._posed(context, residuals_of_fit(self._arrays, self._settings))

    def _refuse_if_changed(self) -> None:
        """A model may read variables that have changed since, as the lambdas of a loop do."""
        first = (0,) * np.ndim(self.result.fun)
        fit = jax.tree.map(lambda leaf: np.asarray(leaf)[first], self) if first else self
        if not fit.result.success:
            return
        x, then = np.asarray(fit.result.x), np.asarray(fit.result.residuals)
        data = curve.Data(*jax.tree.map(_on_host, fit._arrays["data"]))

        def residuals(model: Callable[..., Any]) -> np.ndarray:
            function = curve.weighted_residuals(model, None, False, data)
            return np.ma.filled(function.fun(x, curve.copied(data.x), *data[1:]), 0)

        with as_in_plain_python(), jax.enable_x64(x.dtype == float):
            change, size = (
                norm(residuals(self._settings["model"]) - then),
                norm(residuals(lambda *_: 0.0)),
            )
        if change > _CHANGED * norm(then) + precision(then) ** _SAME_DIGITS * size:
            raise ValueError(
                "The model no longer gives the values that it gave in the fit, so it or something "
                "that it reads has changed. Fit again, or bind such a variable with partial."
            )

    def _for_each(self, method: Callable[[Context, "CurveFit"], Any]) -> Any:
        """A method for one fit, on a batch too."""
        if is_concrete(self):
            self._refuse_if_changed()
        if np.ndim(self.result.fun):
            return jax.jit(jax.vmap(lambda fit: fit._for_each(method)))(self)
        with in_doubles_if_eager(self.result.x.dtype), Context() as context:
            if context.eager:
                return method(context, jax.tree.map(_on_host, self))
            return without_derivative(method(context, jax.lax.stop_gradient(self)), self.result.fun)

    def intervals(self, level: float = 0.95) -> tuple[Array, Array]:
        """Confidence intervals for the parameters, from the profile likelihood.

        Each parameter is moved away from its best value while the others are fitted again, until
        the sum of squares has risen by more than chance explains (Bates and Watts, 1988). Unlike
        the errors in `pcov`, this follows a model that is not linear, so the two sides may differ.
        It stays in the valley of the best fit, and takes no account of a rival fit.

        Args:
            level: The share of repeated experiments whose interval should hold the true value.

        Returns:
            `(low, high)`, each like `popt`. Where the data set no limit, a side is the parameter's
            bound, which is infinite if there is none. So is a side on which the profile cannot be
            followed to its end, and an eager call warns of that. An integer and a failed fit have
            NaN.

        Raises:
            ValueError: If `level` is not between 0 and 1, or the model has changed since the fit.
        """

        def of_one(context: Context, fit: CurveFit) -> tuple[Array, ...]:
            root, absolute = fit._arrays["root"], fit._settings["absolute_sigma"]
            posed, names = fit._residuals(context), fit._settings["names"]
            return profile_intervals(context, *posed, fit.result, root, absolute, level, names)

        return self._for_each(of_one)

    def _model_at(self, context: Context, xdata: Any) -> tuple[Array, Array]:
        """Its values and their Jacobian."""
        fun: Any = partial(curve.values_of, self._settings["model"])
        fun = fun if self._settings["in_numpy"] is None else NumpyFunction(fun, None)
        x = curve.predictors(curve.in_time_unit(xdata, self._settings["time_unit"]))
        function = curve.of_a_model(fun, (x,))
        return linearized(context, *self._posed(context, function), self.result.x)

    def band(self, xdata: Any, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence band for the model's values, at each point on its own.

        The parameters' covariance is carried through the slopes of the model (the delta method).
        The band is for the curve. New measurements scatter round it by their own noise as well.

        Args:
            xdata: The points, in the form in which the fit got them. Dates may have another unit.
            level: As in `intervals`.

        Returns:
            `(low, high)`, each in the shape of the model's values. They are infinite where the
            model depends on a parameter that the data do not determine.

        Raises:
            ValueError: As in `intervals`.
        """
        return self._curve(xdata, level)[1:]

    def _curve(self, xdata: Any, level: float) -> Any:
        """The model's values, and the two sides of their band."""

        def of_one(context: Context, fit: CurveFit) -> tuple[Array, ...]:
            (values, slopes), result = fit._model_at(context, xdata), fit.result
            xp, root = numpy_unless_jax(result), fit._arrays["root"]
            width = quantile(level, result, fit._settings["absolute_sigma"])
            with numpy_rules(), np.errstate(all="ignore"):
                free = ((slopes != 0) & xp.isinf(result.stderr)).any(1)
                errors = norm(matmul(xp.where((root == 0).all(0), 0, slopes), root.T))
                half = xp.where(free, xp.inf, width * errors).reshape(values.shape)
                return values, values - half, values + half

        return self._for_each(of_one)

    def _measurements(self) -> tuple[Any, np.ndarray, np.ndarray | None]:
        """xdata, ydata, and the flat standard deviations of ydata if those were given."""
        x, y, weights, whitening = jax.tree.map(_on_host, self._arrays["data"])
        if whitening is not None:
            return x, y, np.linalg.norm(np.linalg.inv(whitening), axis=1)
        return x, y, None if weights is None else np.broadcast_to(1 / abs(weights), y.shape).ravel()

    def _named(self, x: np.ndarray) -> Any:
        return collections.OrderedDict(zip(self._settings["names"], x, strict=True))

    def _correlations(self, result: FitResult) -> list[str]:
        with np.errstate(all="ignore"):
            table = result.covariance / np.outer(result.stderr, result.stderr)
        pairs = itertools.combinations(range(len(table)), 2)
        strong = sorted(
            (p for p in pairs if abs(table[p]) >= _STRONG), key=lambda p: -abs(table[p])
        )
        names = self._settings["names"]
        words = [f"{names[i]} and {names[j]} {table[i, j]:+.3f}" for i, j in strong[:_MOST_SHOWN]]
        more = f", and {len(strong) - len(words)} more" * (len(strong) > len(words))
        return [f"Strong correlations: {', '.join(words)}{more}."] if words else []

    def _rivals(self, result: FitResult) -> list[str]:
        variance = residual_variance(result, self._settings["absolute_sigma"])
        with np.errstate(all="ignore"):
            gaps = (result.minima_fun[1:] - result.fun) / variance

        def first(among: np.ndarray) -> str:
            named = self._named(result.minima[1 + among.argmax()])
            return ", ".join(f"{name} = {value:.4g}" for name, value in named.items())

        # The same numbers in any order, as when two peaks swap places, are the best fit again.
        order = np.argsort(result.x)
        near = np.fmax(_AGAIN * result.stderr, SAME_POINT * abs(result.x))[order]
        again = (abs(np.sort(result.minima[1:]) - result.x[order]) <= near).all(1)
        gaps[again & (gaps < _AGAIN**2)] = np.nan
        twins, rivals, lines = gaps <= _TWIN, (gaps > _TWIN) & (gaps < _RIVAL), []
        if twins.any() and result.determined.all():
            lines.append(f"Another fit is as good, as when a sign is free: {first(twins)}.")
        if rivals.any():
            gap = f"with a chi-square that is higher by {gaps[rivals.argmax()]:.2g}"
            lines.append(f"A rival fit is nearly as good, {gap}: {first(rivals)}.")
        return lines

    def __str__(self) -> str:
        if not is_printable(self.result) or np.ndim(self.result.fun):
            return str(self.result)
        result = jax.device_get(self.result)
        fields = "x", "stderr", "at_bound", "determined"
        named = dataclasses.replace(result, **{f: self._named(getattr(result, f)) for f in fields})
        notes = self._correlations(result) + self._rivals(result)
        return "\n".join([*named._report(), *notes, result.message])

    def __repr__(self) -> str:
        return f"CurveFit:\n{self}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def residuals_of_fit(arrays: dict[str, Any], settings: dict[str, Any]) -> Function:
    """The function that a fit with these `_arrays` and `_settings` minimizes."""
    data, in_numpy = curve.Data(*arrays["data"]), settings["in_numpy"]
    function = curve.weighted_residuals(
        settings["model"], settings["jac"], settings["col_deriv"], data
    )
    if in_numpy is not None:  # It holds the options of `from_numpy`.
        function = function._replace(fun=NumpyFunction(function.fun, function.jac, **in_numpy))
    return function._replace(loss=checked_loss(settings["loss"], arrays["f_scale"]))
