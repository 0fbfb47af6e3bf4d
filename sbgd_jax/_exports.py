"""The public pytrees in `jax.export`'s files, under their public names."""

import json
from types import ModuleType
from typing import Any

from jax import export


def _to_bytes(static: Any) -> bytes:
    try:
        return json.dumps(static).encode()
    except TypeError:
        raise TypeError(
            "A method that holds an optimizer or a function cannot be an argument or a result of "
            "a serialized function. Close over it."
        ) from None


def register(package: ModuleType) -> None:
    for name in ("History", "OptaxState"):
        kind = getattr(package, name)
        export.register_namedtuple_serialization(kind, serialized_name=f"sbgd_jax.{name}")
    for name in (
        "Result",
        "GlobalResult",
        "FitResult",
        "StepInfo",
        "Swarm",
        "SBGD",
        "BacktrackingGD",
        "Multistart",
    ):
        export.register_pytree_node_serialization(
            getattr(package, name),
            serialized_name=f"sbgd_jax.{name}",
            serialize_auxdata=_to_bytes,
            deserialize_auxdata=lambda data: tuple(json.loads(data)),
        )
