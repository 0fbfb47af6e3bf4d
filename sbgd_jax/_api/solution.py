"""The fields of a result that describe a solution."""

from typing import Any

import jax

from sbgd_jax._inference.conditions import End
from sbgd_jax._inference.implicit import attach
from sbgd_jax._inputs.tracing import Traced
from sbgd_jax._results.status import FAILURES, SUCCESSES, is_among
from sbgd_jax._swarm.objective import FlatObjective

# How many numbers the objective's intermediates may hold while aux is evaluated.
_AUX_BUDGET = 1 << 22


def solution(
    traced: Traced, objective: FlatObjective, x: jax.Array, fun: jax.Array, status: jax.Array
) -> dict[str, Any]:
    """The fields of a `Result` that describe flat solutions [m, d], with their derivatives."""

    def one(row: Any) -> Any:
        return attach(objective, traced.function, *row)

    rows, at_once = (End(x, fun), ~is_among(status, FAILURES)), len(x)
    if traced.has_aux:
        at_once = min(max(_AUX_BUDGET // objective.cost.width, 1), len(x))
    x, fun, aux = (
        jax.vmap(one)(rows) if at_once == len(x) else jax.lax.map(one, rows, batch_size=at_once)
    )
    point, success = traced.layout.unflatten(x), is_among(status, SUCCESSES)
    return {"x": point, "fun": fun, "success": success, "status": status, "aux": aux}
