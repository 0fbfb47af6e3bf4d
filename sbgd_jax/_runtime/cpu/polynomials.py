"""sin, cos, exp and log as polynomials, which a CPU vectorises wherever they stand.

The error is at most 2 ulp, plus what one ulp of the argument would cause. `by_polynomials` puts
them in the place of JAX's own functions in a traced objective.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching

from sbgd_jax._runtime.arrays import Array
from sbgd_jax._runtime.cpu.rewriting import call_traced, rewritten, stand_in

# All are fitted at Chebyshev nodes, lowest power first. For |r| <= pi / 2, in z = r**2,
# these give (sin(r) / r - 1) / z and (cos(r) - 1 + z / 2) / z**2. The last is 5e-17 high at its end
# in float64, which halves the error that the rounding of r makes just past pi / 2.
# fmt: off
_SINE = {
    "float32": (
        -0.16666667, 0.008333349, -0.00019842773, 2.7609733e-06, -2.5203608e-08,
    ),
    "float64": (
        -0.16666666666666666, 0.00833333333333321, -0.00019841269841214306, 2.755731921193056e-06,
        -2.5052106939580987e-08, 1.6058942811070025e-10, -7.643066542835552e-13,
        2.7219109864359583e-15,
    ),
}
_COSINE = {
    "float32": (
        0.041666657, -0.0013888585, 2.4770172e-05, -2.620867e-07,
    ),
    "float64": (
        0.04166666666666577, -0.00138888888888264, 2.4801587285050562e-05, -2.7557316995100474e-07,
        2.087658868249638e-09, -1.1463529381508857e-11, 4.6149823058760947e-14,
    ),
}
# (exp(r) - 1 - r) / r**2 for |r| <= log(2) / 2.
_EXP = (
    0.5000000000000001, 0.16666666666666669, 0.041666666666623824, 0.008333333333330039,
    0.0013888888917367081, 0.00019841269863171557, 2.4801521057868204e-05, 2.7557268276905696e-06,
    2.7620201591031547e-07, 2.5100472505694996e-08,
)
# 2 * (atanh(s) / s - 1) / z for |s| <= 0.172, in z = s**2.
_LOG = (
    0.666666666666667, 0.39999999999899455, 0.2857142862599856, 0.2222221113102852,
    0.1818288939967772, 0.15331712479381301, 0.14616562422104645,
)
# fmt: on
# What float64 leaves out of two constants.
_REST_OF_PI, _REST_OF_LOG_2 = 1.2246467991473532e-16, 2.3190468138462996e-17
_LOG_2, _FLOAT64 = float(np.log(2)), np.finfo(np.float64)
_MANTISSA = 52
_T = TypeVar("_T")


def _polynomial(z: jax.Array, coefficients: Sequence[float], in_turn: int = 0) -> jax.Array:
    """Estrin's scheme for speed, with Horner's for the first `in_turn` terms, for accuracy."""
    terms: list[Array] = list(coefficients[in_turn:])
    power = z
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    for coefficient in reversed(coefficients[:in_turn]):
        terms = [coefficient + z * terms[0]]
    return terms[0]


def _nearest(x: jax.Array) -> jax.Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _unless(holds: jax.Array, number: float, x: jax.Array) -> jax.Array:
    """x, or `number` where `holds`. Unlike `minimum`, it clips in one instruction. NaN stays."""
    return lax.select(holds, lax.full_like(x, number), x)


def _reduced(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """r, and whether k is odd, for x = k * pi + r. Only the rounding of a huge x leaves r large."""
    pi, k = float(np.asarray(np.pi, x.dtype)), _nearest(x * (1 / np.pi))
    return x - k * pi - k * (np.pi - pi + _REST_OF_PI), _nearest(k * 0.5) != k * 0.5


def sin(x: jax.Array) -> jax.Array:
    r, odd = _reduced(x)
    z = _unless(r * r > 9, 9, r * r)
    y = r + r * z * _polynomial(z, _SINE[x.dtype.name], 2)
    y = _unless(y > 1, 1, y)
    y = _unless(y < -1, -1, y)
    return lax.select(odd, -y, y)


def cos(x: jax.Array) -> jax.Array:
    r, odd = _reduced(x)
    z = _unless(r * r > 9, 9, r * r)
    # The first two terms are added apart, so that they lose nothing where they cancel.
    y = _polynomial(z, _COSINE[x.dtype.name]) * (z * z) + (1 - z * 0.5)
    return lax.select(odd, -y, y)


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, np.uint64)


def _float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, np.float64)


def exp(x: jax.Array) -> jax.Array:
    """For float64. As in XLA's own exp, a result below the normal floats becomes 0."""
    k = _nearest(x * (1 / _LOG_2))
    r = x - k * _LOG_2 - k * _REST_OF_LOG_2
    # The sum with 1.5 * 2**52 has k in its last bits, from where it goes into the exponent.
    scale = _bits(k + 1.5 * 2.0**_MANTISSA) << _MANTISSA
    y = _float(_bits(1 + (r + r * r * _polynomial(r, _EXP))) + scale)
    y = lax.select(x <= float(np.log(_FLOAT64.max)), y, x * np.inf)
    return _unless(x < float(np.log(_FLOAT64.tiny)), 0, y)


def log(x: jax.Array) -> jax.Array:
    """For float64, as k * log(2) + log(1 + f), with 1 + f within a factor sqrt(2) of 1."""
    one, low, whole = np.array([1, 0.5**0.5, 2.0**_MANTISSA]).view(np.uint64)
    shifted = _bits(x) + (one - low)
    k = _float((shifted >> _MANTISSA) | whole) - (2.0**_MANTISSA + 1023)
    f = _float((shifted & np.uint64(2**_MANTISSA - 1)) + low) - 1
    s = f / (2 + f)
    y = k * _LOG_2 + (f - (s * (f - s * s * _polynomial(s * s, _LOG)) - k * _REST_OF_LOG_2))
    y = _unless(x < float(_FLOAT64.tiny), -np.inf, lax.select(x < np.inf, y, x))
    return _unless(x < 0, np.nan, y)


def _elementwise(original: Primitive, function: Callable[[jax.Array], jax.Array]) -> Primitive:
    batching.defvectorized(primitive := stand_in(original, lambda x, **_: function(x)))
    return primitive


def _in_own_loop(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Keep the function out of a fused sum, where it is neither vectorised nor pipelined."""
    return lax.optimization_barrier(function(x)) if x.shape else function(x)


def _exp_in_own_loop(x: jax.Array) -> jax.Array:
    """With its argument in the same loop, the chain of operations is too long to be overlapped."""
    return _in_own_loop(exp, lax.optimization_barrier(x)) if x.size > 1 else exp(x)


_SIN = _elementwise(lax.sin_p, partial(_in_own_loop, sin))
_COS = _elementwise(lax.cos_p, partial(_in_own_loop, cos))
_STAND_INS = {
    **{("sin", dtype): _SIN for dtype in ("float32", "float64")},
    **{("cos", dtype): _COS for dtype in ("float32", "float64")},
    ("exp", "float64"): _elementwise(lax.exp_p, _exp_in_own_loop),
    ("log", "float64"): _elementwise(lax.log_p, log),
}
NAMES = frozenset(name for name, _ in _STAND_INS)


def by_polynomials(names: frozenset[str], function: Callable[[jax.Array], _T], x: jax.Array) -> _T:
    """`function(x)`, with polynomials for the elementary functions of these names."""

    def choose(equation: Any) -> Primitive | None:
        if (name := equation.primitive.name) not in names or equation.params.get("accuracy"):
            return None
        return _STAND_INS.get((name, equation.outvars[0].aval.dtype.name))

    return call_traced(function, lambda program: jaxpr_as_fun(rewritten(program, choose)), x)
