"""The names under which pickles and the files of `jax.export` store the public types.

An instance is stored as `sbgd_jax.Name`, so that it outlives a move of the code. A class itself is
stored by the module that defines it, as was every instance in release 0.1.0. Those modules still
have to import, so each one that has gone is replaced by a stand-in.
"""

import copyreg
import enum
import json
import sys
from types import ModuleType
from typing import Any

from jax import export

# The modules that pickles of the releases name, with what they look for in each.
_OLD_PATHS = {
    "_adapters.optax": "OptaxState",
    "_api.fit_result": "FitResult",
    "_api.results": "GlobalResult Progress Result StepInfo",
    "_api.watching": "Interrupted",
    "_engine.problem": "History",
    "_engine.schedule": "Schedule",
    "_front": "",
    "_front.doors": "minimize monte_carlo run run_trials uniform_starts",
    "_front.global_door": "global_minimize",
    "_front.optax_adapter": "OptaxState as_optax",
    "_front.result": "GlobalResult Progress Result StepInfo",
    "_front.scipy_adapter": "scipy_method",
    "_front.statistics": "Estimate Summary summarize wilson_interval",
    "_front.stepping": "init step",
    "_front.studies": "AgentsNeeded agents_needed correct_mean sweep",
    "_inputs.numpy_function": "NumpyFunction",
    "_swarm.methods": "BacktrackingGD Multistart SBGD",
    "_swarm.state": "Swarm",
    "_swarm.status": "Status",
}


def _restore(name: str, method: str, *args: Any) -> Any:
    """A public type's instance, as `pickle` would have made it."""
    kind = getattr(sys.modules["sbgd_jax"], name)
    return kind.__new__(kind, *args) if method == "new" else kind(*args)


def _reduce(thing: Any) -> Any:
    if isinstance(thing, enum.Enum):  # Its own way differs between versions of Python.
        return _restore, (type(thing).__name__, "call", thing.value)
    make, args, *rest = thing.__reduce_ex__(2)
    how = ("call", *args) if make is type(thing) else ("new", *args[1:])
    return _restore, (type(thing).__name__, *how), *rest


def publish(package: ModuleType, *private: type) -> None:
    """Have pickles use the package's public names, and keep the old paths loading.

    `private` are the types without a public name that pickles hold too.
    """
    vars(package)["_restore"] = _restore
    for value in (getattr(package, name) for name in (*package.__all__, "_restore")):
        if isinstance(value, type):  # `inspect` finds a class's source by its `__module__`.
            copyreg.pickle(value, _reduce)
        elif callable(value):
            value.__module__ = package.__name__
    known = vars(package) | {kind.__name__: kind for kind in private}
    for path, names in _OLD_PATHS.items():
        path = f"{package.__name__}.{path}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({name: known[name] for name in names.split()})
    _register_exports(package)


def _to_bytes(static: Any) -> bytes:
    try:
        return json.dumps(static).encode()
    except TypeError:
        raise TypeError(
            "A method that holds an optimizer or a function cannot be an argument or a result of "
            "a serialized function. Close over it."
        ) from None


def _register_exports(package: ModuleType) -> None:
    for name in ("History", "OptaxState"):
        kind = getattr(package, name)
        export.register_namedtuple_serialization(kind, serialized_name=f"sbgd_jax.{name}")
    for name in (
        "Result",
        "GlobalResult",
        "FitResult",
        "LikelihoodResult",
        "StepInfo",
        "Swarm",
        "BestHistory",
        "SBGD",
        "BacktrackingGD",
        "Multistart",
        "SBQN",
        "CBO",
        "SwarmAnnealing",
    ):
        export.register_pytree_node_serialization(
            getattr(package, name),
            serialized_name=f"sbgd_jax.{name}",
            serialize_auxdata=_to_bytes,
            deserialize_auxdata=lambda data: tuple(json.loads(data)),
        )
