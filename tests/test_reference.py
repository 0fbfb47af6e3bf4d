"""The engine against the plain NumPy version, and against itself under other schedules."""

import jax
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from tests import reference
from tests.agreement import Referee, outcomes
from tests.common import slow_if, starts

CASES = {
    "defaults": (sbgd.SBGD(), None, (61, 12, 2)),
    "other numbers": (
        sbgd.SBGD(
            p=2.5, q=0.5, descent=0.4, shrink=0.6, initial_step=2, tol_mass=0.01, tol_merge=0.3
        ),
        None,
        (61, 12, 2),
    ),
    "immediate": (sbgd.SBGD(p=2, elimination="immediate"), None, (53, 9, 1)),
    "swarm stop": (sbgd.SBGD(stop="swarm", shrink=0.7), None, (41, 7, 2)),
    "immediate, swarm stop": (sbgd.SBGD(elimination="immediate", stop="swarm"), None, (23, 6, 3)),
    "no elimination": (sbgd.SBGD(elimination="none", shrink=0.5), None, (23, 5, 2)),
    "wide merges in 6-D": (sbgd.SBGD(tol_merge=4.0, shrink=0.5), None, (21, 17, 6)),
    "one agent": (sbgd.SBGD(), None, (37, 1, 2)),
    "one trial": (sbgd.SBGD(), None, (1, 5, 1)),
    "GD(BT)": (sbgd.BacktrackingGD(), None, (29, 5, 2)),
    "GD(BT), swarm stop": (sbgd.BacktrackingGD(shrink=0.5, stop="swarm"), None, (29, 3, 2)),
    "GD": (sbgd.Multistart(optax.sgd(0.004)), reference.sgd(0.004), (29, 5, 2)),
    "Adam": (sbgd.Multistart(optax.adam(0.1), stop="swarm"), reference.adam(0.1), (21, 3, 2)),
}


# Their settings are in other cases too.
REPEATS = ("immediate", "swarm stop", "GD(BT)", "GD")


@pytest.mark.parametrize("name", [slow_if(name in REPEATS, name) for name in CASES])
def test_engine_ends_where_numpy_does(name):
    method, update, shape = CASES[name]
    positions = starts(*shape)
    result = sbgd.run_trials(sbgd.objectives.rastrigin(shape[2]), positions, method=method)
    referee = Referee(positions, method, update=update)
    referee.assert_agree(outcomes(result), [referee.outcome(k) for k in range(len(positions))])


@pytest.mark.parametrize("field", ["x", "nit", "nfev", "njev"])
def test_one_wrong_field_is_not_put_down_to_rounding(field):
    referee = Referee(starts(1, 2, 1), sbgd.SBGD(shrink=0.5), max_steps=3)
    right = referee.outcome(0)
    with pytest.raises(AssertionError, match=rf"differs in \['{field}'\]"):
        referee.assert_agree([right], [{**right, field: right[field] + 1}])


@pytest.mark.parametrize(
    "schedule",
    [
        sbgd.Schedule(block=1, tile=1, ladder=1),
        sbgd.Schedule(block=7, tile=5, ladder=3, narrow=True),
        sbgd.Schedule(backend="gpu"),
        sbgd.Schedule(backend="gpu", dense=False),
        sbgd.Schedule(ladder=3, narrow=True),
    ],
    ids=["smallest", "odd", "dense", "packed for a gpu", "serial"],
)
@pytest.mark.slow
def test_schedule_changes_no_result(schedule):
    fun, positions = sbgd.objectives.rastrigin(2), starts(61, 12, 2)
    usual, other = (
        sbgd.run_trials(fun, positions),
        sbgd.run_trials(fun, positions, schedule=schedule),
    )
    same = Referee(positions, sbgd.SBGD()).assert_agree(outcomes(usual), outcomes(other))
    np.testing.assert_array_equal(usual.swarm.alive[same], other.swarm.alive[same])
    np.testing.assert_allclose(usual.swarm.masses[same], other.swarm.masses[same], atol=1e-4)


@pytest.mark.slow
def test_multistart_lbfgs_ends_where_an_optax_loop_does():
    fun, positions = sbgd.objectives.rosenbrock(2), starts(2, 1, 2)
    optimizer = optax.lbfgs()
    method = sbgd.Multistart(optimizer, tol_residual=0)
    result = sbgd.run_trials(fun, positions, method=method, max_steps=8)

    @jax.jit
    def advance(x, state):
        value, grad = jax.value_and_grad(fun)(x)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + move, state

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for (x,), end in zip(positions, result.x, strict=True):
            state = optimizer.init(x)
            for _ in range(8):
                x, state = advance(x, state)
            np.testing.assert_allclose(end, x, atol=1e-6)
    assert np.all(result.nfev >= 1 + 2 * 8)  # Its own line search is counted.
