import csv
import json
import sys

import pytest
from matplotlib import image

from sbgd_jax._cli.main import main
from tests.common import sbgd_process, slow_if

OWN = """
import jax.numpy as jnp
import numpy as np

def moved(x, shift):
    return wells(x - shift)

def wells(x):
    return jnp.sum((x**2 - 1) ** 2 + x / 4)

def in_numpy(x):
    return np.sum(np.sin(x))

def third(x):
    return x[2] ** 2

def nowhere(x):
    return jnp.nan * x[0]
"""
PRESSED = """
import itertools, os, signal
import numpy as np

calls = itertools.count()

def wells(x):
    x = np.asarray(x)
    if next(calls) == 700:
        os.kill(os.getpid(), signal.SIGINT)
    return np.sum((x**2 - 1) ** 2 + x / 4)
"""
LOGGED = """
def bowl(x):
    point = float(x[0])
    with open("calls", "a") as log:
        print(point, file=log)
    return (point - 4) ** 2
"""
CHATTY = """
from __future__ import annotations
import argparse
import dataclasses
import jax
import jax.numpy as jnp

print("loading")
argparse.ArgumentParser().parse_args()

@dataclasses.dataclass
class Setup:
    centre: float = 1.0

def chatty(x):
    print("tracing")
    jax.debug.print("running")
    return jnp.sum((x - Setup().centre) ** 2)
"""


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "chatty.py").write_text(CHATTY)
    (tmp_path / "broken.py").write_text("def f(:")

    def call(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.mark.slow
def test_the_main_job_as_json_in_float32(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    line = "trials ackley --dim 2 --shift 5 --agents 50 --trials 500 --precision float32 --json"
    done = sbgd_process(*line.split())
    report = json.loads(done.stdout)
    assert done.stderr == "" and report["n_trials"] == 500 and report["precision"] == "float32"
    assert 0.9 < report["success_rate"] <= 1


@pytest.mark.slow
def test_methods_side_by_side_on_ones_own_function_with_a_plot(command, tmp_path):
    code, out, _ = command(
        "trials own.py:wells --dim 2 --agents 4 --trials 30 --method sbgd sbgd:p=2 adam --plot"
    )
    assert code == 0 and "the best point found, [-1.0299, -1.0299]" in out
    assert [line.split()[0] for line in out.splitlines()[2:6]] == [
        "method",
        "sbgd",
        "sbgd:p=2",
        "adam",
    ]
    assert image.imread(tmp_path / "trials.png").std() > 0.05


@pytest.mark.slow
def test_a_comparison_at_equal_cost_in_each_form(command, tmp_path):
    line = "trials own.py:wells --dim 2 --agents 4 --trials 30 --method sbgd cbo:agents=6"
    line += " --target -0.5 --budget 100 1000"
    code, table, _ = command(f"{line} --plot")
    report = json.loads(command(f"{line} --json")[1])
    rows = list(csv.DictReader(command(f"{line} --csv")[1].splitlines()))
    rates = [rate for method in report["methods"] for rate in method["success_rate"]]
    assert code == 0 and report["budgets"] == [100, 1000] and report["methods"][1]["agents"] == 6
    assert [float(row["success_rate"]) for row in rows] == rates and 0 < rates[1] < 1
    assert float(rows[1]["expected_cost"]) == report["methods"][0]["expected_cost"]["mean"]
    assert f" {100 * rates[1]:.1f} (" in table and rows[0]["format_version"] == "1"
    assert image.imread(tmp_path / "trials.png").std() > 0.05


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("own.py:wells --dim 2 --budget 100", "--minimizer or --target"),
        ("ackley --budget 10", "too small"),
        ("own.py:moved --dim 2 --budget 100 --target 0", "passes only x"),
        ("ackley --target 1", "add --budget"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(command, line, words):
    code, out, err = command(f"trials {line}")
    assert code == 1 and out == "" and words in err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Other systems have other folders.")
def test_compiled_programs_are_kept_for_the_next_run(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    line = ["trials", "ackley", "--trials", 4, "--agents", 3, "--method", "cbo", "--csv"]

    def kept():
        return sorted(tmp_path.glob("sbgd-jax/*-cache"))

    without = sbgd_process(*line, "--no-cache")
    assert not list(tmp_path.iterdir()) and without.stdout.startswith("method,n_trials,success")
    first, programs = sbgd_process(*line), kept()
    second = sbgd_process(*line)
    assert programs and kept() == programs and second.stderr == ""
    assert first.stdout == second.stdout == without.stdout


def test_minimize(command):
    code, out, _ = command("minimize own.py:wells --x0 1 1 --lower -5 0 --max-evals 20000 --json")
    report = json.loads(out)
    assert code == 0 and report["success"] and report["minima"][0]["x"] == report["x"]
    assert report["x"] == pytest.approx([-1.029896, 0.967149], abs=1e-5)


def test_a_file_is_called_only_within_its_bounds(command, tmp_path):
    (tmp_path / "logged.py").write_text(LOGGED)
    code, _, _ = command("minimize logged.py:bowl --x0 3 --dim 1 --lower 2 --upper 5")
    points = list(map(float, (tmp_path / "calls").read_text().split()))
    assert code == 0 and min(points) >= 2 and max(points) <= 5


def test_minimize_prints_the_best_so_far_on_ctrl_c(tmp_path):
    (tmp_path / "pressed.py").write_text(PRESSED)
    done = sbgd_process("minimize", f"{tmp_path}/pressed.py:wells", "--dim", 2, "--json")
    report = json.loads(done.stdout)
    assert done.returncode == 130 and "interrupted" in done.stderr
    assert report["status"] == "STOPPED" and report["nfev"] > 500 and report["fun"] < 0


@pytest.mark.slow
def test_figures(command, tmp_path):
    assert command("figures 2.1 6.2 --out here")[0] == 0
    assert sorted(path.name for path in (tmp_path / "here").iterdir()) == [
        "figure-2.1.png",
        "figure-6.2.png",
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("trials akley", "ackley"),
        ("trials ackley --agents 0", "--agents"),
        ("trials ackley --shrink 1", "shrink=1"),
        ("trials ackley --box 3 -3", "low=3"),
        ("trials ackley --method newton", "gd_bt"),
        ("trials ackley --method adam:p=2", "no setting 'p'"),
        ("trials ackley --method adam --p 2", "--p is not a setting"),
        ("trials ackley --plot nowhere/a.png", "no folder"),
        ("trials ackley --processes 2", "--coordinator"),
        ("trials flat_basins --dim 2", "one dimension"),
        ("trials missing.py:f --dim 2", "no file"),
        ("trials broken.py:f --dim 2", "SyntaxError"),
        ("trials own.py:other --dim 2", "no function 'other'"),
        ("trials own.py:wells", "--dim"),
        ("trials own.py:nowhere --dim 1 --trials 2", "NaN or infinite"),
        ("minimize own.py:wells --dim 3 --x0 1 2", "--x0 takes 1 or 3"),
        ("minimize own.py:wells --dim 1 --lower 2 --upper 1", "lower=2"),
        ("minimize own.py:third --dim 2", "does not fit --dim 2"),
        ("minimize own.py:third --dim 2 --workers 2", "does not fit --dim 2"),
        ("trials own.py:third --dim 2", "does not fit --dim 2"),
        ("reproduce 9.9", "no table"),
        ("reproduce 2.2 --out own.py", "own.py"),
        ("figures 9.9", "no figure"),
    ],
)
def test_a_mistake_gets_one_line(command, line, words):
    code, out, err = command(line)
    assert code != 0 and out == ""
    assert len(err.splitlines()) == 1 and words in err


@pytest.mark.parametrize(
    "line", ["minimize --max-evals 300", slow_if(True, "trials --trials 2 --agents 2")]
)
def test_a_file_in_numpy_runs_and_shows_its_own_errors(command, tmp_path, line):
    code, out, err = command(f"{line} own.py:in_numpy --dim 2 --json")
    assert code == 0 and "format_version" in json.loads(out) and "finite differences" in err
    (tmp_path / "faulty.py").write_text("def f(x):\n    return {}[float(x[0])]\n")
    code, out, err = command(f"{line} faulty.py:f --dim 1")
    assert code == 1 and 'faulty.py", line 2, in f' in err and "KeyError" in err


@pytest.mark.parametrize(
    "line", ["minimize --max-evals 300", slow_if(True, "trials --trials 2 --agents 2")]
)
def test_a_file_loads_as_a_module_and_what_it_prints_stays_out_of_the_report(command, line):
    code, out, err = command(f"{line} chatty.py:chatty --dim 1 --json")
    assert code == 0 and "format_version" in json.loads(out)
    assert {"loading", "tracing", "running"} <= set(err.split())


def test_integers_and_workers(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    # The name of the file is that of a module which is loaded already.
    (file := tmp_path / "json.py").write_text("def f(x):\n    return ((x - 1.3) ** 2).sum()\n")
    line = ["minimize", f"{file}:f", "--dim", "2", "--max-evals", "300", "--json"]
    assert main([*line, "--integer", "1", "--workers", "2"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx([1.3, 1])
    assert main([*line, "--integer"]) == 0 and json.loads(capsys.readouterr().out)["x"] == [1, 1]
    assert main([*line, "--integer", "2"]) == 1 and "from 0 to 1" in capsys.readouterr().err
