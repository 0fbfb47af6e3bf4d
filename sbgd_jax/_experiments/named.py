"""Methods and objectives by name, for the command line and the paper's tables."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import optax

from sbgd_jax import objectives
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.methods.backtracking import BacktrackingGD
from sbgd_jax._swarm.methods.multistart import Multistart
from sbgd_jax._swarm.methods.sbgd import SBGD

OBJECTIVES: dict[str, Callable[..., objectives.Objective]] = {
    name: getattr(objectives, name) for name in objectives.__all__ if name.islower()
}
_OPTIMIZERS = {"gd": "sgd", "adam": "adam", "rmsprop": "rmsprop", "adagrad": "adagrad"}
METHODS = ("sbgd", "gd_bt", *_OPTIMIZERS, "lbfgs")
DEFAULT_LEARNING_RATE = 0.1


@functools.cache
def _optimizer(name: str) -> optax.GradientTransformation:
    """One object for each name, with the learning rate left to `step_scale`: one compilation."""
    return optax.lbfgs() if name == "lbfgs" else getattr(optax, _OPTIMIZERS[name])(1.0)


def setting_names(name: str) -> list[str]:
    """The settings that a named method takes."""
    if name not in METHODS:
        raise ValueError(f"Unknown method {name!r}; the methods are {', '.join(METHODS)}.")
    if name in ("sbgd", "gd_bt"):
        fields = dataclasses.fields(SBGD if name == "sbgd" else BacktrackingGD)
        return [field.name for field in fields if field.default is not None]
    return ["tol_residual", "stop"] + ["learning_rate"] * (name != "lbfgs")


def method(name: str, settings: Mapping[str, Any]) -> Method:
    """The named method, with those of the settings that it takes and that are not None."""
    own = {key: settings[key] for key in setting_names(name) if settings.get(key) is not None}
    if name in ("sbgd", "gd_bt"):
        return SBGD(**own) if name == "sbgd" else BacktrackingGD(**own)
    rate = own.pop("learning_rate", 1.0 if name == "lbfgs" else DEFAULT_LEARNING_RATE)
    if not rate > 0:
        raise ValueError(f"learning_rate must be positive, got learning_rate={rate}.")
    return Multistart(_optimizer(name), step_scale=rate, **own)
