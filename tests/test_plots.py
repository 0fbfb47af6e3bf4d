import numpy as np
import optax
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import sbgd_jax as sbgd
from sbgd_jax import plots
from tests.common import pick, starts, tilted_wells


@pytest.fixture(scope="module")
def trials():
    return sbgd.run_trials(tilted_wells, starts(12, 6, 2), history=True, max_steps=30)


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_a_landscape_draws_the_function(ax):
    assert plots.landscape(lambda x, c: c * x**2, -1, 2, args=(3.0,), ax=ax) is ax
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1]) == (-1, 2) and np.allclose(y, 3 * x**2)


def test_a_snapshot_shows_the_live_agents_sized_by_mass(trials, ax):
    run = pick(trials, 0)
    dots, now = plots.swarm(run, 3, ax=ax).collections[0], pick(run.history, 3)
    np.testing.assert_allclose(dots.get_offsets(), now.positions[now.alive])
    assert np.argmax(dots.get_sizes()) == np.argmax(now.masses[now.alive])


@pytest.mark.slow
def test_an_animation_has_a_frame_for_each_iteration(trials, ax, tmp_path):
    run = pick(trials, 0)
    plots.animate(run, ax=ax).save(tmp_path / "run.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == run.nit + 1
    assert len(ax.collections) == 1


def test_a_histogram_counts_every_trial(trials, ax):
    assert sum(bar.get_height() for bar in plots.histogram(trials, -1.03, ax=ax).patches) == 12


def test_histories(trials, ax):
    run = pick(trials, 0)
    drawn = plots.convergence(run, -1.0, ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, run.history.fun[: run.nit + 1] + 1)
    assert len(plots.masses(run).collections) == 6


@pytest.mark.slow
def test_basins_of_a_timid_method_split_at_the_ridge(ax):
    method = sbgd.BacktrackingGD(initial_step=0.02)
    start, end = plots.basins(tilted_wells, -2, 2, method=method, ax=ax).lines[0].get_data()
    assert np.all(end[start < 0] < -1) and np.all(end[start > 0.15] > 0.9)


def test_success_has_the_rates(trials, ax):
    summary = sbgd.summarize(trials, -1.03)
    assert plots.success({6: summary}, ax=ax).lines[0].get_xydata().tolist() == [
        [6, summary.success_rate]
    ]


def test_a_comparison_has_a_curve_and_a_band_for_each_method(ax):
    cost, succeeded = np.array([20.0, 50, 100, 100]), np.array([True, True, True, False])
    both = {"a": cost, "b": cost}, {"a": succeeded, "b": ~succeeded}
    plots.success(sbgd.Comparison(np.array([10.0, 100]), *both, 1.0, 0.95), ax=ax)
    budgets, rates = ax.lines[0].get_data()
    np.testing.assert_array_equal(rates, (cost[:3] <= budgets[:, None]).sum(1) / 4)
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]
    assert len(ax.collections) == 2 and ax.lines[0].get_marker() != ax.lines[1].get_marker()


def test_a_comparison_fits_one_column_of_a_paper(ax):  # The fixture closes all figures.
    cost = {name: np.geomspace(300, 5000, 50) for name in ("Mine (ours)", "SBGD", "SBQN", "CBO")}
    succeeded = dict.fromkeys(cost, np.ones(50, bool))
    ax = plots.success(sbgd.Comparison(np.array([10.0, 5000]), cost, succeeded, 1.0, 0.95))
    ax.figure.set_size_inches(3.4, 2.5)
    ax.figure.canvas.draw()
    legend, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert not legend.overlaps(ax.bbox) and not legend.overlaps(ax.xaxis.label.get_window_extent())
    assert page.contains(*ax.get_tightbbox().min) and page.contains(*ax.get_tightbbox().max)
    assert 100 < ax.get_xlim()[0] < 300


def test_convergence_by_cost_credits_no_unfinished_iteration(ax):
    history = sbgd.BestHistory(np.array([9.0, 4, 1]), np.array([5, 50, 90]), np.array([0, 5, 10]))
    run = sbgd.Result(*[np.int32(2)] * 7, history=history)
    costs, values = plots.convergence(run, by="cost", gradient_cost=2, ax=ax).lines[0].get_data()
    assert (costs[0], costs[-1]) == (5, 110)
    np.testing.assert_array_equal(values, np.select([costs < 60, costs < 110], [9, 4], 1))
    with pytest.raises(ValueError, match="history=True"):
        plots.masses(run)


def test_mistakes_are_named(trials):
    with pytest.raises(ValueError, match='history="best"'):
        plots.convergence(trials, by="cost")
    with pytest.raises(ValueError, match="one run"):
        plots.masses(trials)
    with pytest.raises(ValueError, match="x has 3"):
        plots.landscape(tilted_wells, np.zeros(3), 1)
    with pytest.raises(ValueError, match="history=True"):
        plots.convergence(sbgd.Result(*[np.zeros(1)] * 7))


@pytest.mark.slow
def test_a_diverging_method_is_marked_and_not_drawn_to_scale():
    axes = sbgd.plots.basins(
        lambda x: x**2,
        -3,
        3,
        method=sbgd.Multistart(optax.sgd(1.5)),
        max_steps=60,
        ax=Figure().subplots(),
    )
    assert (
        max(map(abs, axes.get_ylim())) < 10
        and "diverged: 100%" in axes.get_legend().texts[0].get_text()
    )
