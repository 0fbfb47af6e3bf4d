"""Everyday problems, written as their users write them. They need float64.

Each function returns a Problem; `good` is a value that only the best known minimum gets under.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    loss: Callable
    x0: np.ndarray
    low: np.ndarray
    high: np.ndarray
    good: float
    residuals: Callable | None = None


def _fit(residuals, x0, low, high, good):
    box = (np.array(side, float) for side in (x0, low, high))
    return Problem(lambda p: jnp.sum(residuals(p) ** 2), *box, good, residuals)


def ripples() -> Problem:
    """The README's example, in a box."""

    def loss(x):
        return jnp.sum((x - 5) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))

    return Problem(loss, np.zeros(10), np.full(10, -10.0), np.full(10, 10.0), 1e-6)


def predators(throw: bool = False) -> Problem:
    """Four rates of an ODE. With diffrax's default, throw=True, one point in 1,000 raises."""
    import diffrax as dfx

    def field(t, y, p):
        return jnp.array([p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]])

    def solve(p):
        return dfx.diffeqsolve(
            dfx.ODETerm(field), dfx.Tsit5(), 0.0, 15.0, 0.1, jnp.ones(2), args=p,
            saveat=dfx.SaveAt(ts=jnp.linspace(0, 15, 40)),
            stepsize_controller=dfx.PIDController(rtol=1e-6, atol=1e-6), throw=throw,
        ).ys  # fmt: skip

    data = solve(jnp.array([1.5, 1, 3, 1])) + 0.2 * np.random.default_rng(0).normal(size=(40, 2))
    return _fit(lambda p: (solve(p) - data).ravel(), [1] * 4, [0.1] * 4, [5] * 4, 2.893)


def gaussian_process() -> Problem:
    """Seven log-hyperparameters, on 150 months of the Mauna Loa CO2 record in statsmodels."""
    import statsmodels.api as sm

    co2 = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().dropna()[-150:]
    years = (co2.index - co2.index[0]).days.to_numpy() / 365.25
    y, lag = (co2 - co2.mean()).to_numpy(), years[:, None] - years[None]

    def loss(p):
        a1, l1, a2, l2, lp, period, noise = jnp.exp(p)
        season = -2 * (jnp.sin(jnp.pi * lag / period) / lp) ** 2
        kernel = a1**2 * jnp.exp(-0.5 * (lag / l1) ** 2)
        kernel += a2**2 * jnp.exp(season - 0.5 * (lag / l2) ** 2)
        root = jnp.linalg.cholesky(kernel + (noise**2 + 1e-6) * jnp.eye(len(y)))
        z = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return z @ z / 2 + jnp.log(jnp.diag(root)).sum() + len(y) * np.log(2 * np.pi) / 2

    low, high = np.log([0.1, 0.1, 0.1, 0.5, 0.1, 0.2, 0.01]), np.log([100, 100, 30, 200, 10, 5, 3])
    return Problem(loss, (low + high) / 2 + 0.3, low, high, 47.37)


def decays() -> Problem:
    """Three exponentials and an offset, whose parameters span six decades."""
    t = np.logspace(-5, 2.5, 200)

    def model(p):
        return jnp.exp(-t[:, None] / p[3:6]) @ p[:3] + p[6]

    clean = model(np.array([200, 3, 0.05, 1e-4, 2e-2, 10, 1e-3]))
    y = clean * (1 + 0.02 * np.random.default_rng(0).normal(size=200))
    x0 = [1, 1, 1, 0.1, 1, 10, 0.1]
    return _fit(lambda p: (model(p) - y) / (0.02 * clean), x0, [1e-6] * 7, [1e3] * 7, 177.3)


def orbit() -> Problem:
    """A planet from 60 radial velocities. Its period, 14.65, lies in [1, 1000]."""
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(-500, 500, 60))

    def velocity(period, amplitude, e, periapsis, phase, drift):
        mean = 2 * jnp.pi * t / period + phase

        def newton(_, a):
            return a - (a - e * jnp.sin(a) - mean) / (1 - e * jnp.cos(a))

        a = jax.lax.fori_loop(0, 6, newton, mean + 0.85 * e * jnp.sign(jnp.sin(mean)))
        true = 2 * jnp.arctan2(jnp.sqrt(1 + e) * jnp.sin(a / 2), jnp.sqrt(1 - e) * jnp.cos(a / 2))
        return amplitude * (jnp.cos(true + periapsis) + e * jnp.cos(periapsis)) + drift

    y = velocity(14.65, 25.0, 0.3, 1.0, 2.0, 3.0) + 3 * rng.normal(size=60)
    low, high = [1, 0, 0, 0, 0, -50], [1000, 100, 0.9, 2 * np.pi, 2 * np.pi, 50]
    return _fit(lambda p: (velocity(*p) - y) / 3, [100, 10, 0.1, 3, 3, 0], low, high, 34.4)


def coating() -> Problem:
    """Sixteen layers on glass, for the least mean reflectance. The best known is 0.319."""
    wavelengths, indices = np.linspace(400, 900, 60), np.array([1.46, 2.35] * 8)

    def layer(matrix, film):
        n, thickness = film
        phase = 2 * jnp.pi * n * thickness / wavelengths
        c, s = jnp.cos(phase), jnp.sin(phase)
        return matrix @ jnp.moveaxis(jnp.array([[c, 1j * s / n], [1j * n * s, c]]), -1, 0), None

    def loss(thicknesses):
        unit = jnp.tile(jnp.eye(2, dtype=complex), (60, 1, 1))
        m, _ = jax.lax.scan(layer, unit, (indices, thicknesses))
        b, c = m[:, 0, 0] + 1.52 * m[:, 0, 1], m[:, 1, 0] + 1.52 * m[:, 1, 1]
        return 100 * jnp.mean(jnp.abs((b - c) / (b + c)) ** 2)

    return Problem(loss, np.full(16, 80.0), np.full(16, 5.0), np.full(16, 250.0), 0.45)


PROBLEMS = (ripples, predators, gaussian_process, decays, orbit, coating)

ARM_LOW = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
ARM_HIGH = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])


def arm_pose(angles):
    """The hand of a seven-joint arm. Targets are the poses of random angles within the limits."""
    lengths, offsets = [0, 0, 0, 0.0825, -0.0825, 0, 0.088], [0.333, 0, 0.316, 0, 0.384, 0, 0.107]
    twists, pose = np.pi / 2 * np.array([0, -1, 1, 1, -1, 1, 1]), jnp.eye(4)
    for angle, a, d, twist in zip(angles, lengths, offsets, twists, strict=True):
        c, s, ct, st = jnp.cos(angle), jnp.sin(angle), np.cos(twist), np.sin(twist)
        rows = [c, -s, 0, a], [s * ct, c * ct, -st, -d * st], [s * st, c * st, ct, d * ct]
        pose = pose @ jnp.array([*rows, [0, 0, 0, 1]])
    return pose[:3]
