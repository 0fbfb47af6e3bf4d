"""A rough price of one value of the objective, read from its jaxpr, to size tiles and ladders."""

import math
from typing import Any

import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jax.extend.core import Literal, jaxprs_in_params

from sbgd_jax._runtime.cpu.one_kernel import fits_one_kernel
from sbgd_jax._runtime.cpu.polynomials import NAMES
from sbgd_jax._swarm.objective import Cost

# In additions.
_PRICES = {
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 6),
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log1p", "tanh", "logistic", "erf"), 15),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"), 30),
    **dict.fromkeys(("pow", "cbrt", "lgamma", "digamma", "sort"), 100),
}
_FACTORISATIONS = ("cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "triangular_solve")
_COMPLEX = 4
_UNKNOWN_TRIPS = 10
_SYMBOLIC_LENGTH = 1000  # For an axis that `jax.export` leaves open.


def _shape(variable: Any) -> list[int]:
    shape = getattr(variable.aval, "shape", ())
    return [_SYMBOLIC_LENGTH if is_symbolic_dim(length) else length for length in shape]


def _size(variable: Any) -> int:
    return math.prod(_shape(variable))


def cost_of(jaxpr: Any, inputs: Any = None) -> Cost:
    """The cost of running a jaxpr once, without what does not depend on some of its `inputs`."""
    work, width, length, differences = 0.0, 1, 0, 0
    on_host = may_raise = loops = False
    fits_kernel = True
    elementary: frozenset[str] = frozenset()
    varying = set(inputs or jaxpr.invars)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner_costs = list(map(cost_of, jaxprs_in_params(equation.params)))
        may_raise |= name.endswith("_callback")
        may_raise |= any(cost.may_raise for cost in inner_costs)
        fits_kernel &= fits_one_kernel(equation) and all(cost.fits_kernel for cost in inner_costs)
        if not any(not isinstance(var, Literal) and var in varying for var in equation.invars):
            continue
        varying.update(equation.outvars)
        size = max(map(_size, equation.outvars), default=0)
        price = float(_PRICES.get(name, 1))
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            price = max(math.prod(_shape(equation.invars[0])[axis] for axis in summed) / 4, 1)
        if name in _FACTORISATIONS:
            price = max(_shape(equation.invars[0])[-1] / 4, 1)
        if any(
            jnp.issubdtype(var.aval.dtype, jnp.complexfloating)
            for var in equation.outvars
            if hasattr(var.aval, "dtype")
        ):
            price *= _COMPLEX
        work, width, length = work + price * size, max(width, size), length + 1
        loops |= name in ("while", "cond")
        elementary |= {name} & NAMES
        on_host |= name in ("pure_callback", "io_callback", "sbgd_numpy_call")
        callers = equation.params.get("callback"), *inner_costs
        differences = max(getattr(each, "differences", 0) for each in callers) or differences
        trips = equation.params.get("length", _UNKNOWN_TRIPS if name == "while" else 1)
        trips = _SYMBOLIC_LENGTH if is_symbolic_dim(trips) else trips
        for inner in inner_costs:
            work, width = work + trips * inner.work, max(width, inner.width)
            elementary, on_host = elementary | inner.elementary, on_host or inner.on_host
            loops, length = loops or inner.loops, length + inner.length
    return Cost(
        work, width, elementary, on_host, may_raise, differences, loops, length, fits_kernel
    )
