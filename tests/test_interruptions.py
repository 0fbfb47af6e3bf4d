"""Eager swarms run in pieces, between which they can be watched and stopped."""

import signal
import threading

import chex
import jax
import numpy as np
import pytest

import sbgd_jax as sbgd
from sbgd_jax._runtime.driver import Pace
from sbgd_jax._swarm.engine import schedule
from tests.common import KEY, pick, slow_if, starts

FUN = sbgd.objectives.rastrigin(2)
SIZES = {"key": KEY, "n_trials": 30, "n_agents": 8, "schedule": sbgd.Schedule(block=2, narrow=True)}
EXPERIMENTS = {
    "monte_carlo": lambda **more: sbgd.monte_carlo(FUN, -3, 3, **SIZES, **more),
    "run_trials": lambda **more: sbgd.run_trials(
        FUN, starts(30, 8, 2), schedule=SIZES["schedule"], history=True, max_steps=40, **more
    ),
    "sweep": lambda **more: sbgd.sweep(FUN, -3, 3, {"p": [1, 2, 3]}, **SIZES, **more),
}
each_experiment = pytest.mark.parametrize(
    "name", [slow_if(name != "monte_carlo", name) for name in EXPERIMENTS]
)


@pytest.fixture
def short_pauses(monkeypatch):
    """Batches of 4 trials on each device, and a pause after each turn."""
    monkeypatch.setattr(schedule, "batch_size", lambda *_: 4)
    monkeypatch.setattr(schedule, "turns_in_a_second", lambda *_: 1)
    monkeypatch.setattr(Pace, "took", lambda *_: None)


@each_experiment
@pytest.mark.slow
def test_pauses_give_the_numbers_of_one_program(name, short_pauses):
    # Under jit the inputs are constants, which the compiler may round in other ways.
    chex.assert_trees_all_close(EXPERIMENTS[name](), jax.jit(EXPERIMENTS[name])(), atol=1e-9)


@each_experiment
def test_ctrl_c_keeps_the_finished_trials(name, short_pauses, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(schedule, "turns_in_a_second", lambda *_: 10**6)
        whole = EXPERIMENTS[name]()

    def update(bar, more):
        bar.n += more
        if bar.n > bar.total // 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", update)
    with pytest.raises(sbgd.Interrupted) as caught:
        EXPERIMENTS[name]()
    done = caught.value.result.fun.shape[-1]
    first = np.s_[:, :done] if name == "sweep" else np.s_[:done]
    assert 8 <= done < 30
    chex.assert_trees_all_equal(caught.value.result, pick(whole, first))


def test_the_bar_shows_when_asked_and_is_refused_under_jit(short_pauses, capsys):
    EXPERIMENTS["monte_carlo"]()
    assert capsys.readouterr().err == ""
    EXPERIMENTS["monte_carlo"](progress=True)
    assert "of 30 trials" in capsys.readouterr().err
    with pytest.raises(ValueError, match="progress needs the host"):
        jax.jit(lambda: EXPERIMENTS["monte_carlo"](progress=True))()


def test_a_signal_stops_one_endless_swarm_and_frees_the_device():
    def run(max_steps):
        return sbgd.run(FUN, starts(8, 2), method=sbgd.SBGD(tol_residual=0), max_steps=max_steps)

    short = run(1001)
    timer = threading.Timer(
        0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    )
    with pytest.raises(sbgd.Interrupted) as caught:
        timer.start()
        run(2**31 - 1)
    result = caught.value.result
    assert result.status == sbgd.Status.STOPPED and result.nit > 1001 and result.fun <= short.fun
    assert run(1001).fun == short.fun
