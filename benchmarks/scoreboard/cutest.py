"""Problems of CUTEst, from the package sif2jax. cutest.toml lists them."""

import importlib
import importlib.util
import re
import sys
import tomllib
import types
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.scoreboard.problem import Problem

_LIST = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
_LEFT_OUT = {name for names in _LIST["left_out"].values() for name in names.split()}


def names(kind: str) -> list[str]:
    return [name for name in _LIST["problems"][kind].split() if name not in _LEFT_OUT]


@cache
def _root() -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None:
        raise ModuleNotFoundError('CUTEst needs the package sif2jax: pip install ".[bench]"')
    return Path(spec.origin).parent


@cache
def _modules() -> dict[str, tuple[str, str]]:
    """For each class that sif2jax exports, its folder and its file."""
    return {
        name: (index.parent.name, file)
        for index in sorted(_root().glob("cutest/_*/__init__.py"))
        for file, imported in re.findall(
            r"^from \.(\w+) import (\(.*?\)|[^\n]*)", index.read_text(), re.M | re.S
        )
        for name in re.findall(r"\bas (\w+)", imported)
    }


def _instance(name: str) -> Any:
    """Importing sif2jax builds every problem, for minutes, so empty packages stand in for it.

    The module is imported afresh, since its constants take the precision that is on.
    """
    name = name.replace("-", "_")
    (folder, file), root = _modules()[name], _root()
    for module in [module for module in sys.modules if module.startswith("sif2jax.cutest")]:
        del sys.modules[module]
    for parts in ((), ("cutest",), ("cutest", folder)):
        package = types.ModuleType(".".join(("sif2jax", *parts)))
        package.__path__ = [str(root.joinpath(*parts))]
        sys.modules[package.__name__] = package
    return getattr(importlib.import_module(f"sif2jax.cutest.{folder}.{file}"), name)()


def load(name: str, squares: bool) -> Problem:
    """The problem from its standard start. With `squares`, its equations are a fit's residuals."""
    source = _instance(name)
    x0, bounds = np.asarray(source.y0, jax.dtypes.canonicalize_dtype(float)), None
    if getattr(source, "bounds", None) is not None:
        bounds = tuple(np.asarray(side, x0.dtype) for side in source.bounds)

    def rows(which: int) -> Any:
        return lambda x: ravel_pytree(source.constraint(x)[which])[0]

    if squares:
        return Problem(rows(0), x0, bounds=bounds, squares=True)
    constraints = [
        {"type": kind, "fun": rows(which)}
        for which, kind in enumerate(("eq", "ineq"))
        if hasattr(source, "constraint") and jax.eval_shape(rows(which), x0).size
    ]
    args = source.args
    return Problem(lambda x: source.objective(x, args), x0, bounds=bounds, constraints=constraints)
