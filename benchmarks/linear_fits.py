"""Linear fits whose columns are badly scaled or nearly dependent. Algebra gives their answers."""

from typing import NamedTuple

import jax
import numpy as np

_U = np.linspace(0, 1, 50)
_NOISE = 0.1
# The first value and the range of an abscissa, as data bring them.
_AXES = {
    "years": (2000, 20),
    "kelvin": (293, 5),
    "julian_dates": (2.46e6, 30),
    "unix_seconds": (1.7e9, 86_400),
    "milliseconds": (1.7e12, 60_000),
    "metres": (5e-7, 2e-7),
    "hertz": (1.42e9, 5e6),
    "molecules": (1e23, 1e23),
}
COLUMNS = {
    **{
        f"{curve}_in_{axis}": np.vander(first + width * _U, degree + 1)
        for axis, (first, width) in _AXES.items()
        for degree, curve in enumerate(("line", "parabola", "cubic"), 1)
    },
    **{f"degree_{degree}": np.vander(_U, degree + 1) for degree in (4, 6, 8, 11)},
    **{
        f"decays_1e-{digits}_apart": np.exp(-np.outer(_U, [0, 3, 3 * (1 + 10.0**-digits)]))
        for digits in (1, 3, 5, 8)
    },
}


class LinearFit(NamedTuple):
    columns: np.ndarray
    data: np.ndarray
    least: float
    stderr: np.ndarray


def residuals(x: jax.Array, columns: jax.Array, data: jax.Array) -> jax.Array:
    return columns @ x - data


def is_solvable(name: str, dtype: str) -> bool:
    """Whether this precision holds the columns' squares, and leaves a digit of the answer."""
    columns, info = COLUMNS[name], np.finfo(dtype)
    norms = np.linalg.norm(columns, axis=0)
    in_range = np.all((float(info.tiny) < norms**2) & (norms**2 < float(info.max)))
    return bool(in_range and np.linalg.cond(columns / norms) * info.eps < 0.1)


def fit(name: str, dtype: str) -> LinearFit:
    """A noisy curve, and its exact fit by these columns once they are rounded to `dtype`."""
    noise = np.random.default_rng(0).normal(0, _NOISE, len(_U))
    columns, data = COLUMNS[name].astype(dtype), (20 + 3 * _U + _U**2 + noise).astype(dtype)
    norms = np.linalg.norm(np.float64(columns), axis=0)
    q, r = np.linalg.qr(columns / norms)
    least = float(np.sum((data - q @ (q.T @ data)) ** 2))
    scatter = np.sqrt(least / (len(data) - len(norms)))
    stderr = scatter * np.linalg.norm(np.linalg.inv(r), axis=1) / norms
    return LinearFit(columns, data, least, stderr)
