"""`curve_fit`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from sbgd_jax._api.curve_result import CurveFit, residuals_of_fit
from sbgd_jax._arguments import curve
from sbgd_jax._arguments.bounds import by_name, flat_bounds
from sbgd_jax._calls.search import Searched, SearchOptions, search
from sbgd_jax._calls.search_job import unused_row
from sbgd_jax._calls.uncertainty import domain_round, linearized
from sbgd_jax._inference.covariance import marked
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.numpy.workers import checked_workers
from sbgd_jax._results.status import Status
from sbgd_jax._runtime.arrays import is_concrete, matmul, numpy_unless_jax
from sbgd_jax._runtime.context import Context, in_doubles_if_eager

_OURS = (
    *("key", "spread", "starts", "constraints", "integrality", "max_minima", "verify", "local"),
    *("max_evals", "max_seconds", "target", "exchange", "callback", "progress", "devices"),
)
# These steer SciPy's own solvers, and do not change what the best fit is.
_IGNORED = (
    *("maxfev", "max_nfev", "ftol", "xtol", "gtol", "epsfcn", "diff_step", "factor", "diag"),
    *("x_scale", "tr_solver", "tr_options", "jac_sparsity", "verbose"),
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> CurveFit:
    """Search for the best fit of a model to data. This is `scipy.optimize.curve_fit`, made global.

    It runs the search of `least_squares`. A model that JAX can trace is compiled, and any other is
    called as NumPy code. An eager call computes in float64 and returns NumPy arrays. Under `jit`,
    `vmap` or `grad`, a failure raises nothing: check `fit.result.success`.

    Args:
        f: The model, `f(xdata, *parameters)`. It may be wrapped by `from_numpy`, for its options.
        xdata: The predictors: an array [m], [k, m] for k of them, or any object that `f` takes.
        ydata: The measurements [m]. Masked points are left out.
        p0: A first guess, which also tells each parameter's size. By default all are 1, or within
            the bounds, and there are as many as `f` names.
        sigma: The standard deviation of ydata, as one number or one for each point; or its
            covariance matrix [m, m].
        absolute_sigma: Whether `sigma` is the true noise. If not, it gives only relative weights,
            and the scatter of the residuals sets the size of the errors.
        check_finite: Whether NaN or infinity in the data is an error. By default it is, unless
            there is a `nan_policy`.
        bounds: `(lower, upper)`, each one number or one for each parameter; SciPy's `Bounds`; or
            a dict of pairs by name. The search spans them where both are finite.
        method: "lm", "trf" or "dogbox". It is checked as SciPy checks it, and changes nothing.
        jac: `jac(xdata, *parameters)`, the model's Jacobian [m, n]. It is used only for a model in
            NumPy, which otherwise takes differences.
        full_output: Whether to add SciPy's `infodict`, `mesg` and `ier` to the tuple.
        nan_policy: "omit" leaves out the points that have a NaN, and "raise" refuses them.
        **kwargs: The options of `least_squares`, such as `local`, `key`, `max_seconds`, `loss` and
            `integrality`, except for `args` and `has_aux`. `integrality` may be a dict by name.
            `workers` is as in `from_numpy`.
            With `verify=False`, a fit that is `UNTESTED` raises no error.
            Options that only steer SciPy's solvers, such as `maxfev` and `ftol`, are ignored.

    Returns:
        A `CurveFit`, which is the tuple `(popt, pcov)`. If the data do not determine every
        parameter, all of `pcov` is infinite, and an eager call gives SciPy's `OptimizeWarning`.
        The row and the column of an integer are NaN.

    Raises:
        RuntimeError: If an eager search ends at no minimum, or a limit ends it before its best
            point is confirmed. The error's `result` is the `FitResult`, with that point.
        ValueError: If the data, `sigma`, `p0` or the bounds are not valid.
        TypeError: For an unknown option, or with fewer points than parameters and no bounds.
        Interrupted: On Ctrl-C.

    Examples:
        >>> t = np.linspace(0, 10, 50)
        >>> y = 2 * np.sin(3 * t) + 0.1 * np.cos(40 * t)
        >>> wave = lambda t, height, rate: height * np.sin(rate * t)
        >>> popt, pcov = sbgd.curve_fit(wave, t, y, bounds=(0, 10))
        >>> popt.round(2)
        array([2., 3.])
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), got {type(f).__name__}.")
    by_columns = bool(kwargs.pop("col_deriv", False))
    model, jac, in_numpy = _unwrapped(f, jac, checked_workers(kwargs.pop("workers", None)))
    loss, f_scale = kwargs.pop("loss", "linear"), kwargs.pop("f_scale", 1.0)
    with in_doubles_if_eager(), Context() as context:
        if full_output and not context.eager:
            raise ValueError("full_output holds text, so it needs an eager call. Use fit.result.")
        options, p0 = _options(kwargs), curve.checked_guess(p0)
        names = curve.parameter_names(model, None if p0 is None else len(p0))
        box = flat_bounds(bounds, names, are_pairs=False)
        p0 = curve.first_guess(p0, names, box)
        data = curve.checked_data(xdata, ydata, sigma, check_finite, nan_policy)
        curve.refuse_infinite_predictors(model, p0, data)
        if isinstance(flags := options.integrality, Mapping):
            flags = by_name(flags, dict.fromkeys(names), "integrality").values()
            options = options._replace(integrality=[flag or False for flag in flags])
        bounded = not is_concrete(box) or bool(np.isfinite(box).any())
        _check_method(method, bounded, len(names), data.y.size)
        options = options._replace(
            bounds=box if bounded else None,
            spread=curve.spread_of(p0, box, data) if options.spread is None else options.spread,
            absolute_sigma=absolute_sigma,
            is_quick=in_numpy is None,
        )
        settings = {
            "model": model,
            "jac": jac,
            "col_deriv": by_columns,
            "in_numpy": in_numpy,
            "names": names,
            "loss": loss,
            "time_unit": curve.time_unit(xdata),
            "constraints": options.constraints,
        }
        arrays = {"data": tuple(data), "f_scale": f_scale}
        searched = search(context, residuals_of_fit(arrays, settings), p0, options)
        settings["in_numpy"] = _lasting_options(searched.objective.fun)
        arrays["data"] = curve.copied(data.x), *data[1:]
        fit = _reported(context, searched, arrays, settings)
        return _with_full_output(context, fit) if full_output else fit


def _unwrapped(f: Callable[..., Any], jac: Any, workers: Any) -> tuple[Any, Any, Any]:
    """The plain model, its jac, and any options of `from_numpy` for it."""
    if not isinstance(f, NumpyFunction):
        return f, jac, None if workers is None else {"workers": workers}
    if f.jac is True:
        raise TypeError("The model cannot return its own Jacobian. Pass that as the function jac.")
    options = {"on_error": f.on_error, "workers": workers or f.workers}
    return f.fun, jac if callable(jac) else f.jac, options


def _lasting_options(fun: object) -> dict[str, Any] | None:
    """A user's pool may be closed by the time that the fit is used, so it is not kept."""
    if not isinstance(fun, NumpyFunction):
        return None
    return {"on_error": fun.on_error, "workers": None if callable(fun.workers) else fun.workers}


def _options(given: dict[str, Any]) -> SearchOptions:
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument. Let f close over its data.")
    if unknown := given.keys() - {*_OURS, *_IGNORED}:
        known = ", ".join([*_OURS, "loss", "f_scale", "workers"])
        raise TypeError(f"curve_fit has no option {unknown.pop()!r}. It has {known}.")
    return SearchOptions(**{name: given[name] for name in _OURS if name in given})


def _check_method(method: str | None, bounded: bool, n_parameters: int, n_points: int) -> None:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"`method` must be 'trf', 'dogbox' or 'lm', got {method!r}.")
    if method == "lm" and bounded:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave `method` out.")
    if method in (None, "lm") and not bounded and 1 < n_points < n_parameters:
        raise TypeError(
            f"The number of func parameters={n_parameters} must not exceed the number of data "
            f"points={n_points}."
        )


def _reported(
    context: Context, searched: Searched, arrays: dict[str, Any], settings: dict[str, Any]
) -> CurveFit:
    """With SciPy's forms of the covariance and of a failure."""
    eager = context.eager
    result = jax.tree.map(np.array, searched.result) if eager else searched.result
    xp, stderr, root = numpy_unless_jax(result), result.stderr, result._details["root"]
    if eager and not (result.success or result.status == Status.UNTESTED):
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        error.result = result  # type: ignore[attr-defined]
        raise error
    # As in SciPy, a parameter on a bound has the error that it would have without that bound.
    with np.errstate(over="ignore"):
        pcov = marked(matmul(root.T, root), xp.where(result.at_bound, 0, stderr), unused_row())
    undetermined = xp.isinf(stderr).any()
    if eager and undetermined:
        from scipy.optimize import OptimizeWarning

        names = ", ".join(np.array(settings["names"])[np.isinf(stderr)])
        message = "Covariance of the parameters could not be estimated: the data do not determine"
        context.warn("covariance", f"{message} {names}.", OptimizeWarning)
    items = result.x.copy(), xp.where(undetermined, xp.inf, pcov)
    return CurveFit(items, result, arrays, settings)


def _with_full_output(context: Context, fit: CurveFit) -> CurveFit:
    """MINPACK's `fjac` holds R' of the Jacobian's QR factors, and `qtf` is Q' `fvec`."""
    function = residuals_of_fit(fit._arrays, fit._settings)
    residuals, jacobian = linearized(context, function, domain_round(fit.result), fit.result.x)
    q, r = np.linalg.qr(jacobian)
    fjac = np.zeros(jacobian.T.shape)
    fjac[:, : len(r)] = r.T
    details = {"nfev": int(fit.result.nfev), "fvec": residuals, "fjac": fjac}
    details |= {"ipvt": np.arange(len(fjac), dtype=np.int32), "qtf": q.T @ residuals}
    items = *fit, details, fit.result.message, 1
    return CurveFit(items, fit.result, fit._arrays, fit._settings)
