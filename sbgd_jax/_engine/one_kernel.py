"""Having XLA compile a whole nest of loops into one function for a CPU, which then runs like C.

The request is experimental. Where XLA ignores it, the same loops run an operation at a time.
"""

import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jax.extend.core import jaxpr_as_fun

from sbgd_jax._engine import reductions
from sbgd_jax._engine.rewriting import CALLS, call_traced, equations, rewritten
from sbgd_jax._jax_internals import find

_T = TypeVar("_T")

# What an objective may hold. Indexing by a traced number would become a scatter under `vmap`.
_PLAIN = CALLS | set(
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
    reduce sbgd_cos sbgd_exp sbgd_log sbgd_sin shift_right_logical while""".split()  # noqa: SIM905
)


def _is_plain_type(kind: Any) -> bool:
    is_complex = jnp.issubdtype(kind.dtype, jnp.complexfloating)
    return not is_complex and not any(map(is_symbolic_dim, kind.shape))


def is_plain_operation(equation: Any, also: frozenset[str] = frozenset()) -> bool:
    """Whether one kernel can hold it, apart from what is nested in it."""
    name, variables = equation.primitive.name, (*equation.invars, *equation.outvars)
    return (name in _PLAIN or name in also) and all(_is_plain_type(var.aval) for var in variables)


def _is_plain(jaxpr: Any) -> bool:
    """JAX 0.10 fails to compile a kernel that holds anything else."""
    return all(is_plain_operation(equation, _OF_THE_ENGINE) for equation in equations(jaxpr))


def is_possible(unsharded: bool) -> bool:
    """Whether nothing would add to a kernel: collectives, or flags that call for libraries."""
    mesh = jax.sharding.get_abstract_mesh()
    alone = (unsharded or jax.device_count() == 1) if mesh.empty else mesh.are_all_axes_manual
    libraries = re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
    return alone and not libraries and find("set_xla_metadata") is not None


def _marked(function: Callable[..., Any], **marks: str) -> Callable[..., Any]:
    """A call that XLA keeps. A mark goes on what made an output, and any of those may go unused."""
    # Behind a barrier, JAX cannot pass an input on as an output, which would mark its maker.
    call = jax.jit(lambda *inputs: list(map(lax.optimization_barrier, function(*inputs))))
    mark = partial(find("set_xla_metadata"), inlineable="false", **marks)
    return lambda *inputs: list(map(mark, call(*inputs)))


def one_kernel(unsharded: bool, function: Callable[..., _T], *args: Any) -> _T:
    """`function(*args)`, as one kernel if it can be. It must not be batched or differentiated."""

    def wrap(program: Any) -> Callable[..., Any]:
        if not (is_possible(unsharded) and _is_plain(program)):
            return jaxpr_as_fun(program)
        run = jaxpr_as_fun(rewritten(program, reductions.choose))
        if jax.__version_info__ >= (0, 12):
            return _marked(run, xla_cpu_small_call="true")
        # XLA aborts on a kernel with an unused input. An inner call uses each, unless that is a
        # constant, which a barrier hides.
        kernel = _marked(_marked(run), xla_cpu_small_call="true")
        return lambda *inputs: kernel(*map(lax.optimization_barrier, inputs))

    return call_traced(function, wrap, *args)
