"""`sbgd reproduce`."""

import csv
import json
import signal
import subprocess
import sys

import pytest

from sbgd_jax._cli.main import main
from sbgd_jax._paper import cells, report, runner
from sbgd_jax._paper.metrics import Measured
from sbgd_jax._paper.store import Store
from tests.common import ROOT


@pytest.mark.slow
def test_the_sbgd_rows_of_table_2_2_match_the_reference(tmp_path):
    chosen, store = (
        [cell for cell in cells.load(["2.2"]) if cell.setup.method == "sbgd"],
        Store(tmp_path, 0),
    )
    runner.run_all(runner.pending(chosen, None, store), store, lambda _: None)
    scores = [store.load(cell, cell.trials).reference_z for cell in chosen]
    assert len(scores) == 10 and max(map(abs, scores)) <= 4


# The command, killed when its third cell is written but not yet moved into place.
KILLED = """
import os, pathlib, signal, sys
from sbgd_jax._cli.main import main

def watch(event, _):
    if event == "os.rename" and len(list(pathlib.Path(sys.argv[-1]).glob("*.json"))) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_results_of_an_unbroken_one(tmp_path, capsys):
    arguments = ["reproduce", "7.4", "--trials", "20", "--json", "--cores", "2", "--out"]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, *arguments, tmp_path / "a"], cwd=ROOT, timeout=300
    )
    assert killed.returncode == -signal.SIGKILL
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("a/*.json")}
    assert len(saved) == 2

    def finish(name):
        assert main([*arguments, str(tmp_path / name)]) == 0
        return capsys.readouterr()

    resumed, unbroken = finish("a"), finish("b")
    assert "2 of 6 cells are already" in resumed.err
    assert json.loads(resumed.out) == json.loads(unbroken.out)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


def test_other_settings_are_never_mixed_in(tmp_path):
    cell, printed = cells.load(["2.2"])[0], cells.load(["2.2"], as_printed=True)[0]
    Store(tmp_path, 0).save(Measured(cell, 0.5, 0.01, 100))
    assert Store(tmp_path, 0).load(cell, 100).value == 0.5
    assert (cell.setup.elimination, printed.setup.elimination) == ("immediate", "deferred")
    for seed, other, trials in [(1, cell, 100), (0, cell, 101), (0, printed, 100)]:
        assert Store(tmp_path, seed).load(other, trials) is None


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[:40], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"value": 0.5', '"value": true'), "no run gives"),
        (lambda text: text.replace('"value": 0.5', '"value": 7.5'), "no run gives"),
        (lambda text: text.replace('"value": 0.5', '"value": NaN'), "no run gives"),
        (lambda text: text.replace('error": 0.01', 'error": -0.01'), "no run gives"),
        (lambda text: text.replace('"format_version": 1', '"format_version": true'), "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
        (lambda text: text.replace('"seed": 0', '"seed": 5'), "other settings"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(tmp_path, spoil, words):
    cell = cells.load(["2.2"])[0]
    Store(tmp_path, 0).save(Measured(cell, 0.5, 0.01, 100))
    (path,) = tmp_path.iterdir()
    path.write_text(spoiled := spoil(path.read_text()))
    with pytest.raises(ValueError, match=f"{path.name}.*{words}"):
        Store(tmp_path, 0).load(cell, 100)
    assert path.read_text() == spoiled


@pytest.mark.parametrize("as_printed", [False, True])
def test_every_cell_has_its_own_place_in_every_format(as_printed):
    results = [Measured(cell, cell.paper, 0.0, cell.trials) for cell in cells.load([], as_printed)]
    for form in ("text", "markdown"):
        assert report.render(results, form, 0).count(" ok") == 533
    assert len(list(csv.DictReader(report.render(results, "csv", 0).splitlines()))) == 533
    assert json.loads(report.render(results, "json", 0))["n_agreeing"] == 533


def test_the_report_gives_the_versions_that_made_each_cell(tmp_path):
    store, chosen = Store(tmp_path, 0), cells.load(["2.2"])[:2]
    store.save(Measured(chosen[0], 0.5, 0.01, 100))
    (path,) = tmp_path.iterdir()
    path.write_text(json.dumps({**json.loads(path.read_text()), "versions": {"jax": "0.1"}}))
    store.save(Measured(chosen[1], 0.5, 0.01, 100))
    results = [store.load(cell, 100) for cell in chosen]
    old, new = json.loads(report.render(results, "json", 0))["cells"]
    assert old["versions"] == {"jax": "0.1"} and new["versions"]["jax"] != "0.1"
    assert "Computed with jax==0.1: 1 of table 2.2." in report.render(results, "text", 0)
    assert (
        next(csv.DictReader(report.render(results, "csv", 0).splitlines()))["versions"]
        == "jax==0.1"
    )


def test_a_far_value_disagrees():
    for cell in (cells.load(["2.2"])[0], cells.load(["7.4"])[0]):
        assert not Measured(cell, cell.paper / 2, cell.paper / 100, cell.trials).agrees
