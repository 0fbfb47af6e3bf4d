"""What `curve_fit` returns."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from sbgd_jax._arguments import curve
from sbgd_jax._arguments.checks import checked_flag
from sbgd_jax._arguments.functions import Function, checked_loss
from sbgd_jax._calls.uncertainty import (
    for_each,
    profile_intervals,
    propagated,
    quantile,
    with_details,
)
from sbgd_jax._inference.covariance import root_of
from sbgd_jax._local.geometry import precision
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.numpy.calls import as_in_plain_python
from sbgd_jax._problem.numpy.workers import Portable
from sbgd_jax._results.fit import FitResult
from sbgd_jax._results.results import is_printable
from sbgd_jax._runtime.arrays import (
    Array,
    is_concrete,
    norm,
    numpy_rules,
    numpy_unless_jax,
    on_host,
)
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.programs import Static

_FORMAT_VERSION = 2  # Of a pickle.
# A model has changed if its values have by this share of the residuals, and beyond rounding.
_CHANGED, _SAME_DIGITS = 0.01, 0.4


@jax.tree_util.register_pytree_node_class
class CurveFit(tuple[Any, ...]):
    """The tuple `(popt, pcov)` of `curve_fit`, with the means to go beyond it. It is a pytree.

    Printing it shows the parameters by name, with their errors, any strong correlations, and any
    rival fit that is nearly as good. With `full_output=True` the tuple has SciPy's five items.

    Attributes:
        result: The `FitResult`, with the status, the residuals and the other minima.
    """

    result: FitResult
    _arrays: dict[str, Any]  # "data" as in `Data`, and "f_scale".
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
            self._settings = {"time_unit": None, **self._settings}
            # That version kept these beside the result, and had the covariance for its root.
            (lower, upper), flags = self._arrays["box"], self._settings["integrality"]
            self.result = with_details(
                self.result,
                root=root_of(np.asarray(self._arrays["covariance"])),
                lower=lower,
                upper=upper,
                integers=False if flags is None else flags,
                absolute=bool(self._settings["absolute_sigma"]),
            )

    @property
    def aic(self) -> Array:
        """That of the `result`."""
        return self.result.aic

    @property
    def bic(self) -> Array:
        """That of the `result`."""
        return self.result.bic

    def _refuse_if_changed(self) -> None:
        """A model may read variables that have changed since, as the lambdas of a loop do."""
        first = (0,) * np.ndim(self.result.fun)
        fit = jax.tree.map(lambda leaf: np.asarray(leaf)[first], self) if first else self
        if not fit.result.success:
            return
        x, then = np.asarray(fit.result.x), np.asarray(fit.result.residuals)
        data = curve.Data(*on_host(fit._arrays["data"]))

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
        return for_each(method, self, self.result.fun)

    def intervals(self, level: float = 0.95) -> tuple[Array, Array]:
        """Confidence intervals for the parameters, from the profile likelihood.

        They are those of `sbgd.intervals`. Unlike the errors in `pcov`, they follow a model that is
        not linear, so the two sides may differ.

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
            function, settings = residuals_of_fit(fit._arrays, fit._settings), fit._settings
            rows, names = settings["constraints"], settings["names"]
            return profile_intervals(context, function, rows, fit.result, level, names)

        return self._for_each(of_one)

    def _model_at(self, xdata: Any) -> Function:
        """Its values there, as a function of the parameters."""
        fun: Any = partial(curve.values_of, self._settings["model"])
        fun = fun if self._settings["in_numpy"] is None else NumpyFunction(fun, None)
        x = curve.predictors(curve.in_time_unit(xdata, self._settings["time_unit"]))
        return curve.of_a_model(fun, (x,))

    def band(
        self, xdata: Any, level: float = 0.95, *, prediction: bool = False, sigma: Any = None
    ) -> tuple[Array, Array]:
        """A confidence band for the model's values, at each point on its own.

        The parameters' covariance is carried through the slopes of the model (the delta method).

        Args:
            xdata: The points, in the form in which the fit got them. Dates may have another unit.
            level: As in `intervals`.
            prediction: Whether the band is for new measurements, which scatter round the curve by
                their own noise as well. By default it is for the curve.
            sigma: With `prediction`, the `sigma` of the new measurements, in the sense that it had
                in the fit. It is needed if the fit's differed from point to point, unless xdata
                are the fit's own.

        Returns:
            `(low, high)`, each in the shape of the model's values. They are infinite where the
            model depends on a parameter that the data do not determine.

        Raises:
            ValueError: As in `intervals`, or if `sigma` is missing or not valid.
        """
        if not checked_flag(prediction, "prediction") and sigma is not None:
            raise ValueError("sigma is the noise of new measurements, so it needs prediction=True.")
        return self._curve(xdata, level, prediction, sigma)[1:]

    def _curve(self, xdata: Any, level: float, prediction: bool = False, sigma: Any = None) -> Any:
        """The model's values, and the two sides of their band."""

        def of_one(context: Context, fit: CurveFit) -> tuple[Array, ...]:
            model, result = fit._model_at(xdata), fit.result
            values, errors = propagated(context, model, result)
            with numpy_rules(), np.errstate(all="ignore"):
                errors = errors.reshape(values.shape)
                if prediction:
                    data = curve.Data(*fit._arrays["data"])
                    noise = curve.new_sigma(sigma, data, model.args[0], values.shape)
                    noise = (noise * result._chi_square_unit() ** 0.5).astype(errors.dtype)
                    errors = numpy_unless_jax(errors, noise).hypot(errors, noise)
                half = quantile(level, result) * errors
                return values, values - half, values + half

        return self._for_each(of_one)

    def _measurements(self) -> tuple[Any, np.ndarray, np.ndarray | None]:
        """xdata, ydata, and the flat standard deviations of ydata if those were given."""
        data = curve.Data(*on_host(self._arrays["data"]))
        sigma = None if data.sigma is None else np.broadcast_to(data.sigma, data.y.shape).ravel()
        return data.x, data.y, sigma

    def __str__(self) -> str:
        if not is_printable(self.result) or np.ndim(self.result.fun):
            return str(self.result)
        result = jax.device_get(self.result)
        return "\n".join([*result._report_with(list(self._settings["names"])), result.message])

    def __repr__(self) -> str:
        return f"CurveFit:\n{self}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def residuals_of_fit(arrays: dict[str, Any], settings: dict[str, Any]) -> Function:
    """The function that a fit with these `_arrays` and `_settings` minimizes."""
    data, in_numpy = curve.Data(*arrays["data"]), settings["in_numpy"]
    function = curve.weighted_residuals(
        settings["model"], settings["jac"], settings["col_deriv"], data
    )
    if in_numpy is not None:  # It holds the options of `from_numpy`.
        function = function._replace(fun=NumpyFunction(function.fun, function.jac, **in_numpy))
    return function._replace(loss=checked_loss(settings["loss"], arrays["f_scale"]))
