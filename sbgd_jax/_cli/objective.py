"""The objective named on the command line: a built-in one, or `file.py:function`."""

import argparse
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import jax
import numpy as np

from sbgd_jax._api.from_numpy import from_numpy
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, Role
from sbgd_jax._arguments.points import Layout
from sbgd_jax._cli.common import chatter_to_stderr
from sbgd_jax._experiments.named import OBJECTIVES
from sbgd_jax._problem.audits.traces import or_from_numpy, solved_faithfully
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._runtime.context import Context
from sbgd_jax.objectives import Objective


def add_options(parser: argparse.ArgumentParser) -> None:
    """The objective and its dimension and shifts."""
    parser.add_argument(
        "objective",
        help=f"{', '.join(OBJECTIVES)}, or file.py:function for a function of a vector, "
        "in jax.numpy or, far slower, in NumPy",
    )
    parser.add_argument("--dim", type=int, help="dimension (built-in default: 2; flat_basins: 1)")
    parser.add_argument("--shift", type=float, help="B: move a built-in function along each axis")
    parser.add_argument("--offset", type=float, help="C: lift a built-in function")


def _imported(file: str) -> ModuleType:
    """The file as a module, under a name that hides no other. It sees no arguments of ours."""
    name, arguments = Path(file).stem, sys.argv
    while name in sys.modules or name == "__main__":
        name += "_"
    loader = importlib.machinery.SourceFileLoader(name, str(Path(file).resolve()))
    spec = importlib.util.spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.argv = [file]
    try:
        loader.exec_module(module)
    finally:
        sys.argv = arguments
    cloudpickle.register_pickle_by_value(module)  # A worker may not find it under that name.
    return module


def names_in(file: str) -> dict[str, Any]:
    """What a user's file defines."""
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file!r}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # As for a script: it may have siblings.
    try:
        return vars(_imported(file))
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error


def _from_file(spec: str) -> Callable[..., Any]:
    file, _, name = spec.rpartition(":")
    if not callable(function := names_in(file).get(name)):
        raise ValueError(f"{file} defines no function {name!r}.")
    return function


def load(
    options: argparse.Namespace, *vectors: list[float] | None
) -> tuple[Callable[..., Any], int]:
    """The function and its dimension, which a vector among the options can imply."""
    dim = options.dim
    if dim is None:
        dim = next((len(vector) for vector in vectors if vector and len(vector) > 1), None)
    elif dim < 1:
        raise ValueError(f"--dim must be at least 1, got {dim}.")
    shifts = {name: getattr(options, name) for name in ("shift", "offset")}
    given = {name: value for name, value in {"dim": dim, **shifts}.items() if value is not None}
    if not np.all(np.isfinite(list(given.values()))):
        raise ValueError("--shift and --offset must be finite.")
    built_in = OBJECTIVES.get(options.objective.lower().replace("-", "_"))
    if built_in is not None:
        objective = built_in(**given)
        return objective, objective.dim
    if ":" not in options.objective:
        raise ValueError(
            f"Unknown objective {options.objective!r}: give one of {', '.join(OBJECTIVES)}, "
            "or file.py:function."
        )
    if given.keys() & shifts.keys():
        raise ValueError("--shift and --offset apply to the built-in objectives only.")
    with chatter_to_stderr():
        fun = _from_file(options.objective)
    if dim is None:
        raise ValueError("Give --dim: the length of the vector that your function takes.")
    return fun, dim


def in_workers(fun: Callable[..., Any], count: int) -> Callable[..., Any]:
    """A function of a file, as NumPy code in so many processes."""
    if isinstance(fun, Objective):
        raise ValueError("--workers is for a slow function of your own: give file.py:function.")
    return from_numpy(fun, workers=count, on_error=getattr(fun, "on_error", "raise"))


def _announce(notice: str) -> None:
    print(f"sbgd: {notice}", file=sys.stderr)


def _function(fun: Callable[..., Any], domain: Domain) -> Function:
    is_own = not isinstance(fun, Objective)
    if is_own:  # At a point beside the guess, since a function may fail at 0 for other reasons.
        _check_length(fun, domain.examples(2)[1])
    return Function("The function", Role.VALUE, fun, may_be_numpy=is_own)


def domain_of(x0: Array, spread: Any, bounds: Any, integers: np.ndarray | None = None) -> Domain:
    """From vectors that the command has checked."""
    return Domain(Layout.of(jax.device_put(x0)), x0, spread, bounds, integers)


def usable(fun: Callable[..., Any], domain: Domain) -> Callable[..., Any]:
    """The function, through `from_numpy` unless its trace agrees with it round the guess."""
    with chatter_to_stderr(), Context() as context:
        return or_from_numpy([_function(fun, domain)], domain, context, _announce)[0].fun


def solved(solve: Callable[[Any], Any], fun: Callable[..., Any], domain: Domain) -> Any:
    """`solve` with the `usable` function, whose trace has to agree at the solution too."""
    with chatter_to_stderr(), Context() as context:
        functions = [_function(fun, domain)]
        return solved_faithfully(
            lambda chosen: solve(chosen[0].fun), functions, domain, context, _announce
        )


def _check_length(fun: Callable[..., Any], x: np.ndarray) -> None:
    """Try a NumPy vector: on a JAX one, an index past the end silently reads the last entry."""
    try:
        with np.errstate(all="ignore"):
            (fun.fun if isinstance(fun, NumpyFunction) else fun)(x)  # Without its workers.
    except Exception as error:  # Any other fault shows when it is run.
        if "is out of bounds for axis" in str(error) or "values to unpack" in str(error):
            raise ValueError(f"The function does not fit --dim {len(x)}: {error}.") from error
        if "required positional argument" in str(error):
            raise TypeError(f"The command passes only x to the function: {error}.") from error


def vector(values: list[float], dim: int, flag: str) -> np.ndarray:
    """[dim], from one number or from dim of them."""
    if len(values) not in (1, dim):
        raise ValueError(f"{flag} takes 1 or {dim} numbers, got {len(values)}.")
    return np.broadcast_to(np.array(values, float), (dim,))
