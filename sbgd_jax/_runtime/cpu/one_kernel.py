"""Having XLA compile a whole nest of loops into one function for a CPU, which then runs like C.

The request is experimental. Where XLA ignores it, the same loops run an operation at a time. Sums,
minima and the like are first rewritten in forms that one kernel can hold, and runs fast.
"""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import lax
from jax.export import is_symbolic_dim
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun

from sbgd_jax._runtime.arrays import is_concrete
from sbgd_jax._runtime.cpu.rewriting import CALLS, call_traced, equations, rewritten, stand_in
from sbgd_jax._runtime.jax_internals import AnyJaxpr, find

_T = TypeVar("_T")

# An objective may use these. Indexing by a traced number would become a scatter under `vmap`.
_OF_AN_OBJECTIVE = CALLS | set(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp concatenate
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt
    integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not
    one_minus_square or pad polynomial pow pvary reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape reshard rev round rsqrt scan select_n sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
    xor""".split()  # noqa: SIM905
)
_OF_THE_ENGINE = frozenset(
    """cond dynamic_slice dynamic_update_slice gather optimization_barrier
    population_count random_bits random_fold_in random_split random_unwrap random_wrap
    reduce sbgd_cos sbgd_exp sbgd_log sbgd_sin shift_right_logical while
    xla_metadata_value erf_inv""".split()  # noqa: SIM905
)
# XLA turns a longer reduction into slow windows, and hands a larger one to a library.
_LONGEST, _LARGEST = 32, 4095


def _type_fits(kind: Any) -> bool:
    is_complex = jnp.issubdtype(kind.dtype, jnp.complexfloating)
    return not is_complex and not any(map(is_symbolic_dim, kind.shape))


def fits_one_kernel(equation: JaxprEqn, also: frozenset[str] = frozenset()) -> bool:
    """Whether one kernel can hold an equation, apart from the equations nested in it."""
    name, variables = equation.primitive.name, (*equation.invars, *equation.outvars)
    is_allowed = name in _OF_AN_OBJECTIVE or name in also
    return is_allowed and all(_type_fits(var.aval) for var in variables)


def _all_fit(jaxpr: AnyJaxpr) -> bool:
    """Whether a kernel can hold every equation. JAX 0.10 fails to compile one that cannot."""
    return all(fits_one_kernel(equation, _OF_THE_ENGINE) for equation in equations(jaxpr))


def can_hold_under_vmap(jaxpr: AnyJaxpr) -> bool:
    """Whether a kernel can hold a user's method, in which an updated slice becomes a scatter.

    What the method closes over may be batched by the user's own `vmap`, which no kernel allows.
    """
    allowed = _OF_THE_ENGINE - {"dynamic_update_slice"}
    fits = all(fits_one_kernel(equation, allowed) for equation in equations(jaxpr))
    return fits and is_concrete(jaxpr.consts)


def is_possible(unsharded: bool) -> bool:
    """Whether XLA would add nothing to a kernel, such as collectives or calls of libraries."""
    mesh = jax.sharding.get_abstract_mesh()
    alone = (unsharded or jax.device_count() == 1) if mesh.empty else mesh.are_all_axes_manual
    libraries = re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
    return alone and not libraries and find("set_xla_metadata") is not None


def _marked(function: Callable[..., ArrayTree], **marks: str) -> Callable[..., ArrayTree]:
    """The function as a call that XLA keeps. Every output is marked, since any may go unused."""
    # Behind a barrier, JAX cannot pass an input on as an output, which would mark its maker.
    call = jax.jit(lambda *inputs: list(map(lax.optimization_barrier, function(*inputs))))
    mark = partial(find("set_xla_metadata"), inlineable="false", **marks)
    return lambda *inputs: list(map(mark, call(*inputs)))


def fence(tree: _T) -> _T:
    """Have XLA compute these arrays whole, in loops of their own. They must not be batched.

    JAX 0.10 drops a barrier before it fuses, but it fuses nothing across a call that it keeps.
    """
    if jax.__version_info__ >= (0, 12) or find("set_xla_metadata") is None:
        return lax.optimization_barrier(tree)
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [_marked(lambda x: [x])(leaf)[0] for leaf in leaves])


def one_kernel(unsharded: bool, function: Callable[..., _T], *args: ArrayTree) -> _T:
    """`function(*args)`, as one kernel if it can be. It must not be batched or differentiated."""

    def wrap(program: AnyJaxpr) -> Callable[..., ArrayTree]:
        if not (is_possible(unsharded) and _all_fit(program)):
            return jaxpr_as_fun(program)
        run = jaxpr_as_fun(rewritten(program, _reduction_for))
        if jax.__version_info__ >= (0, 12):
            return _marked(run, xla_cpu_small_call="true")
        # XLA aborts on a kernel with an unused input. An inner call uses each, unless that is a
        # constant, which a barrier hides.
        kernel = _marked(_marked(run), xla_cpu_small_call="true")
        return lambda *inputs: kernel(*map(lax.optimization_barrier, inputs))

    return call_traced(function, wrap, *args)


def _paired(name: str, x: jax.Array, *, axes: tuple[int, ...], **_: object) -> jax.Array:
    """A reduction with a second result, which XLA leaves alone. That result records any NaN."""
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    low, high = (-jnp.inf, jnp.inf) if is_float else (0, 1)
    if jnp.issubdtype(x.dtype, jnp.integer):
        low, high = jnp.iinfo(x.dtype).min, jnp.iinfo(x.dtype).max
    # Unlike lax.min and lax.max, which look for NaN, these choices are one instruction.
    combine, neutral = {
        "reduce_min": (lambda old, new: lax.select(new < old, new, old), high),
        "reduce_max": (lambda old, new: lax.select(new > old, new, old), low),
        "reduce_sum": (lax.add, 0),
        "reduce_or": (lax.bitwise_or, 0),
        "reduce_and": (lax.bitwise_and, -1),
    }[name]

    def both(old: ArrayTree, new: ArrayTree) -> ArrayTree:
        return combine(old[0], new[0]), old[1] | new[1]

    first = np.array(neutral).astype(x.dtype), False
    if is_float and name != "reduce_sum":
        result, lost = lax.reduce((x, x != x), first, both, axes)
        return jnp.where(lost, jnp.nan, result)
    return lax.optimization_barrier(lax.reduce((x, jnp.zeros(x.shape, bool)), first, both, axes))[0]


def _unrolled(x: jax.Array, *, axes: tuple[int], **_: object) -> jax.Array:
    """A sum as additions by pairs, which are vectorised along the axes that follow."""
    terms = [lax.index_in_dim(x, index, axes[0], False) for index in range(x.shape[axes[0]])]
    while len(terms) > 1:
        terms = [*terms[2:], terms[0] + terms[1]]
    return terms[0]


_UNROLLED = stand_in(lax.reduce_sum_p, _unrolled)
_PAIRED = {
    original: stand_in(original, partial(_paired, original.name))
    for original in (
        lax.reduce_min_p,
        lax.reduce_max_p,
        lax.reduce_sum_p,
        lax.reduce_or_p,
        lax.reduce_and_p,
    )
}


def _reduction_for(equation: Any) -> Primitive | None:
    """The stand-in for an equation, if it needs one."""
    if equation.primitive not in _PAIRED:
        return None
    kind, axes = equation.invars[0].aval, equation.params["axes"]
    longest = max((kind.shape[axis] for axis in axes), default=0)
    adds = equation.primitive is lax.reduce_sum_p
    of_rows = len(axes) == 1 and math.prod(kind.shape[axes[0] + 1 :]) >= 4
    # JAX 0.10 would add up one column after another.
    if adds and of_rows and 1 < longest <= _LONGEST and jax.__version_info__ < (0, 12):
        return _UNROLLED
    picks = kind.dtype.kind == "f" and not adds
    large = longest > (8 if picks else _LONGEST) or math.prod(kind.shape) > _LARGEST
    return _PAIRED[equation.primitive] if large else None
