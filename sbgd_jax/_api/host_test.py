"""The test of a lone swarm's end in NumPy. That takes a moment, and compiling it takes seconds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sbgd_jax._inputs.tracing import Traced, flat_objective
from sbgd_jax._local import verify
from sbgd_jax._local.solver import GOING
from sbgd_jax._runtime.arrays import like
from sbgd_jax._runtime.programs import compile_aside
from sbgd_jax._swarm.ending import Answer, Question, answer_of

_MOST_TURNS = 1000  # A longer test is worth its compilation.


class Asked(NamedTuple):
    """What compiled code tells the host of a swarm's end."""

    box: Any
    question: Question
    tol_residual: jax.Array


def _evaluate(traced: Traced, x: jax.Array) -> Any:
    return flat_objective(traced, None).value_and_gradient(x)


def _resume(traced: Traced, box: Any, question: Question, test: verify.Test) -> verify.Test:
    evaluate = flat_objective(traced, None).value_and_gradient
    return verify.run(
        evaluate, question.standard, box, like(test, question.begin()), question.goes_on
    )


def tester(traced: Traced) -> Callable[[Asked], Answer]:
    """The objective begins to compile now."""
    point = np.zeros(traced.layout.dim, traced.layout.dtype)
    compilation = compile_aside(_evaluate, traced, point, effort=0)

    def answer(asked: Asked) -> Answer:
        evaluate, (box, question, tol) = compilation.bind(traced), jax.tree.map(np.asarray, asked)
        last = verify.run(
            lambda x: jax.tree.map(np.asarray, evaluate(x)),
            question.standard,
            box,
            question.begin(),
            lambda test: question.goes_on(test) & (test.turns < _MOST_TURNS),
        )
        if last.ending == GOING and question.goes_on(last):
            rest = traced, box, question, jax.tree.map(np.asarray, last)
            last = jax.device_get(compile_aside(_resume, *rest, effort=1).bind(*rest)())
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], answer_of(question, last, tol))

    return answer
