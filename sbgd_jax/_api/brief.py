"""An eager call of one small swarm, which is over in a moment and so waits only for the compiler.

Its code is not optimized, and its end is tested in NumPy. Each of those halves the compilation.
"""

from typing import Any

import jax
import numpy as np

from sbgd_jax._api.program import Call, problem_of, result_of, shaped
from sbgd_jax._api.results import Result
from sbgd_jax._api.watching import Interrupted
from sbgd_jax._engine.batch import Batch, lone_question
from sbgd_jax._engine.compiling import compile_aside
from sbgd_jax._engine.problem import shared
from sbgd_jax._engine.trials import conclude, run_alone
from sbgd_jax._inputs.tracing import Traced, flat_objective
from sbgd_jax._local import verify
from sbgd_jax._local.arrays import like
from sbgd_jax._local.solver import GOING
from sbgd_jax._swarm.ending import Answer, Question, answer_of

# In additions, for a value at each agent. Unoptimized, a usual run of that takes about 30 ms.
_MOST_WORK, _MOST_STEPS = 60_000, 1000
_MOST_TURNS = 1000  # In NumPy. A longer test is worth its compilation.


def is_brief(call: Call) -> bool:
    """Whether a call is of this kind."""
    spec, cost = call.spec.value, call.traced.cost
    work = spec.n_agents * cost.of_an_agent(call.traced.layout.dim)
    closed = not (spec.report or spec.devices or cost.may_raise or cost.on_host or cost.loops)
    small = spec.n_trials == 1 and work <= _MOST_WORK and call.limits.max_steps <= _MOST_STEPS
    return closed and small and spec.unsharded and spec.schedule.on_cpu


def _swarm(call: Call) -> tuple[Batch, Any]:
    spec, (objective, problem) = call.spec.value, problem_of(call)
    batch = run_alone(problem, spec)
    return batch, (objective.box, *lone_question(problem, spec, batch))


def _evaluate(traced: Traced, x: jax.Array) -> Any:
    return flat_objective(traced, None).value_and_gradient(x)


def _resume(traced: Traced, box: Any, question: Question, test: verify.Test) -> verify.Test:
    evaluate = flat_objective(traced, None).value_and_gradient
    return verify.run(
        evaluate, question.standard, box, like(test, question.begin()), question.goes_on
    )


def _result(call: Call, batch: Batch, answer: Answer) -> Result:
    spec, (objective, problem) = call.spec.value, problem_of(call)
    ends = conclude(problem, spec, batch, shared(answer))
    return shaped(result_of(call, objective, ends), spec)


def run_briefly(call: Call) -> Result:
    """Raises `Interrupted` on Ctrl-C."""
    call, layout = jax.device_put(call), call.traced.layout
    try:
        swarm = compile_aside(_swarm, call, effort=0)
        x = np.zeros(layout.dim, layout.dtype)
        evaluate = compile_aside(_evaluate, call.traced, x, effort=0).bind(call.traced)
        batch, test = swarm.bind(call)()
        box, question, tol = jax.tree.map(np.asarray, test)
        last = verify.run(
            lambda x: jax.device_get(evaluate(x)),
            question.standard,
            box,
            question.begin(),
            lambda test: question.goes_on(test) & (test.turns < _MOST_TURNS),
        )
        if last.ending == GOING and question.goes_on(last):
            rest = call.traced, box, question, jax.tree.map(np.asarray, last)
            last = jax.device_get(compile_aside(_resume, *rest, effort=1).bind(*rest)())
        with np.errstate(all="ignore"):
            answer = jax.tree.map(np.asarray, answer_of(question, last, tol))
        return compile_aside(_result, call, batch, answer, effort=0).bind(call)(batch, answer)
    except KeyboardInterrupt:
        raise Interrupted(None) from None
