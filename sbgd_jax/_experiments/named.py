"""Methods and objectives by name, for the command line and the paper's tables."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any

import optax

from sbgd_jax import objectives
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.methods.annealing import SwarmAnnealing
from sbgd_jax._swarm.methods.backtracking import BacktrackingGD
from sbgd_jax._swarm.methods.cbo import CBO
from sbgd_jax._swarm.methods.evosax import from_evosax, parameters_of
from sbgd_jax._swarm.methods.multistart import Multistart
from sbgd_jax._swarm.methods.sbgd import SBGD
from sbgd_jax._swarm.methods.sbqn import SBQN

OBJECTIVES: dict[str, Callable[..., objectives.Objective]] = {
    name: getattr(objectives, name) for name in objectives.__all__ if name.islower()
}
_OPTIMIZERS = {"gd": "sgd", "adam": "adam", "rmsprop": "rmsprop", "adagrad": "adagrad"}
_OF_OPTAX = (*_OPTIMIZERS, "lbfgs")
_CLASSES: dict[str, type[Method]] = {
    "sbgd": SBGD,
    "sbqn": SBQN,
    "gd_bt": BacktrackingGD,
    "cbo": CBO,
    "annealing": SwarmAnnealing,
}
# The last two stand for all of evosax's algorithms, which go by their own names in lower case.
METHODS = (*_CLASSES, *_OF_OPTAX, "cma_es", "differential_evolution")
DEFAULT_LEARNING_RATE = 0.1


@functools.cache
def _optimizer(name: str) -> optax.GradientTransformation:
    """One object for each name, with the learning rate left to `step_scale`: one compilation."""
    return optax.lbfgs() if name == "lbfgs" else getattr(optax, _OPTIMIZERS[name])(1.0)


def _of_evosax(name: str) -> type:
    unknown = f"Unknown method {name!r}; the methods are {', '.join(METHODS)}, or file.py:Class."
    try:
        algorithms = importlib.import_module("evosax.algorithms").algorithms
    except ImportError as error:
        needs = f"{name} needs evosax: pip install 'sbgd-jax[evosax]'."
        raise ValueError(needs if name in METHODS else unknown) from error
    known = {own.lower().replace("_", ""): kind for own, kind in algorithms.items()}
    if (kind := known.get(name.replace("_", ""))) is None:
        raise ValueError(unknown)
    return kind


def _class_of(name: str | type[Method]) -> type[Method] | None:
    return _CLASSES.get(name) if isinstance(name, str) else name


def defaults(name: str | type[Method]) -> dict[str, Any]:
    """The settings that a named method takes, with a default that shows the type of each."""
    if (kind := _class_of(name)) is not None:
        known = {field.name: field.default for field in dataclasses.fields(kind)}
        known |= dict.fromkeys(kind.numbers(), 0.0)
        return {setting: value for setting, value in known.items() if value is not None}
    if name in _OF_OPTAX:
        rate = {} if name == "lbfgs" else {"learning_rate": DEFAULT_LEARNING_RATE}
        return {"tol_residual": 0.0, "stop": "leader", **rate}
    return dict.fromkeys(["tol_residual", *parameters_of(_of_evosax(str(name)))], 0.0)


def method(name: str | type[Method], settings: Mapping[str, Any]) -> Method:
    """The named method, with those of the settings that it takes and that are not None."""
    own = {key: settings[key] for key in defaults(name) if settings.get(key) is not None}
    if (kind := _class_of(name)) is not None:
        return kind(**own)
    if name not in _OF_OPTAX:
        return from_evosax(_of_evosax(str(name)), **own)
    rate = own.pop("learning_rate", 1.0 if name == "lbfgs" else DEFAULT_LEARNING_RATE)
    if not rate > 0:
        raise ValueError(f"learning_rate must be positive, got learning_rate={rate}.")
    return Multistart(_optimizer(name), step_scale=rate, **own)
