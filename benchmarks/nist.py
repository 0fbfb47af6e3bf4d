"""Nonlinear regression problems from the .dat files of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

# The models run in NumPy or in JAX, whichever their parameters are in.
from sbgd_jax._runtime.arrays import Array, namespace


def exp(power: Array) -> Array:
    return namespace(power).exp(power)


def _wave(x: Array, period: Array, weights: Array) -> Array:
    xp, angle = namespace(weights), 2 * np.pi * x / period
    return weights[0] * xp.cos(angle) + weights[1] * xp.sin(angle)


def _peak(x: Array, b: Array) -> Array:
    return b[0] * exp(-((x - b[1]) ** 2) / b[2] ** 2)


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - exp(-b[1] * x))


def _rational(b: Array, x: Array) -> Array:
    xp, (above, below) = namespace(b), namespace(b).split(b, [len(b) // 2 + 1])
    return xp.polyval(above[::-1], x) / (1 + x * xp.polyval(below[::-1], x))


MODELS: dict[str, Callable[[Array, Array], Array]] = {
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: (
        b[0] + _wave(x, 12, b[1:3]) + _wave(x, b[3], b[4:6]) + _wave(x, b[6], b[7:])
    ),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda b, x: b[0] * exp(-b[1] * x) + _peak(x, b[2:5]) + _peak(x, b[5:]),
    "Kirby2": _rational,
    "Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda b, x: b[0] - b[1] * x - namespace(b).arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    residuals: Callable[[Array], Array]
    start: np.ndarray  # NIST's "Start 1", or the `near` "Start 2".
    # The certified values:
    least: float
    parameters: np.ndarray
    errors: np.ndarray


def read(folder: Path, name: str, near: bool = False) -> Regression:
    text = (folder / f"{name}.dat").read_text()
    table = re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)
    *starts, parameters, errors = np.loadtxt(table, unpack=True)
    (least,) = re.findall(r"Residual Sum of Squares:\s+(\S+)", text)
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
    return Regression(
        lambda b: MODELS[name](b, x) - y, starts[near], float(least), parameters, errors
    )
