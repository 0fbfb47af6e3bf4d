"""Code written for any release still runs, and what that release stored still loads."""

import argparse
import collections
import dataclasses
import enum
import json
import os
import pickle
import shutil
import subprocess
import sys
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import sbgd_jax as sbgd
from tests.common import ROOT
from tests.released import RELEASES, samples, surface
from tests.released.surface import breaks

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def read(release, name):
    return json.loads((release / f"{name}.json").read_text())


def each_stored(kind):
    cases = [(release, name) for release in RELEASES for name in read(release, "expected")[kind]]
    return pytest.mark.parametrize(("release", "name"), cases, ids=lambda v: getattr(v, "name", v))


def load(release, name):
    return pickle.loads((release / "pickles" / f"{name}.pickle").read_bytes())


def assert_kept(old, new):
    assert list(breaks(old, new)) == []


def assert_goes_on_as_it_did(release, name, tree):
    now = samples.numbers(tree)
    for path, then in read(release, "expected")["later"][name].items():
        np.testing.assert_allclose(now[path], then, rtol=1e-9, atol=1e-9, err_msg=path)


def test_the_first_release_is_recorded():
    assert "0.1.0" in [release.name for release in RELEASES]


@each_release
def test_names_parameters_fields_and_statuses_are_kept(release):
    assert_kept(read(release, "surface")["library"], surface.library())


@each_release
def test_flags_are_kept(release):
    assert_kept(read(release, "surface")["commands"], surface.commands())


@each_release
def test_json_and_csv_keys_are_kept(release, tmp_path):
    results = shutil.copytree(release / "results", tmp_path / "results")
    assert_kept(read(release, "surface")["outputs"], surface.outputs(results))


@each_release
def test_saved_cells_are_read(release, tmp_path, capsys):
    results = shutil.copytree(release / "results", tmp_path / "results")
    report = json.loads(surface.printed("reproduce 7.4 --json --out", results))
    assert "6 of 6 cells are already" in capsys.readouterr().err
    stored = {json.loads(path.read_text())["value"] for path in (release / "results").iterdir()}
    assert {cell["ours"] for cell in report["cells"]} == stored


@each_release
def test_every_public_type_has_a_pickle(release):
    library = read(release, "surface")["library"]
    types = {name.split(".")[-1] for name, entry in library.items() if "methods" in entry}
    assert types <= {path.stem for path in (release / "pickles").iterdir()}


@each_stored("pickles")
def test_a_pickle_loads_whole_prints_and_is_the_same_pytree(release, name):
    thing, expected = load(release, name), read(release, "expected")
    for copy in (thing, jax.tree.map(lambda leaf: leaf, thing), pickle.loads(pickle.dumps(thing))):
        assert_kept(expected["pickles"][name], samples.values(copy))
    assert_kept(expected["leaves"][name], list(samples.leaves(thing)))
    assert isinstance(thing, dict) or name in repr(thing)
    if hasattr(thing, "status") and name != "Swarm":
        words = sbgd.Status(int(thing.status)).message
        if getattr(thing, "n_hits", None) is not None and thing.status == sbgd.Status.CONVERGED:
            evidence = f"{thing.n_hits} separate descents ended there, and none lower."
            once = "It was met only once, so a longer search may find a lower one."
            words = f"Converged to a minimum. {evidence if thing.n_hits > 1 else once}"
        assert thing.message == words


FRESH = """
import json, pathlib, pickle, sys
assert "sbgd_jax" not in sys.modules
# Multistart's optimizer would import the package by way of the tests, so it does not go first.
paths = sorted(pathlib.Path(sys.argv[1]).iterdir(), key=lambda path: path.stem != "Result")
loaded = {path.stem: pickle.loads(path.read_bytes()) for path in paths}
from tests.released.samples import values
print(json.dumps(values(loaded)))
"""


@each_release
@pytest.mark.slow
def test_pickles_load_in_a_process_that_has_not_imported_the_package(release):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", FRESH, release / "pickles"],
        cwd=ROOT,
        env={**os.environ, "JAX_ENABLE_X64": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert_kept(read(release, "expected")["pickles"], json.loads(done.stdout))


@each_release
@pytest.mark.slow
def test_pickled_states_resume(release):
    method = load(release, "SBGD")
    for name, swarm in [
        ("Result", load(release, "Result").swarm),
        ("Swarm", load(release, "Swarm")),
    ]:
        assert_goes_on_as_it_did(release, name, samples.resume(swarm, method))
    assert_goes_on_as_it_did(release, "OptaxState", samples.update(load(release, "OptaxState")))


@each_release
def test_pickled_objectives_evaluate(release):
    heights = jax.jit(samples.heights)(load(release, "Objective"))
    assert_goes_on_as_it_did(release, "Objective", heights)


@each_release
@pytest.mark.parametrize("name", ["BacktrackingGD", "Multistart"])
def test_pickled_settings_run(release, name):
    method, schedule = load(release, name), load(release, "Schedule")
    assert method.replace() == method
    result = sbgd.run(samples.loss, samples.POSITIONS, method=method, schedule=schedule)
    assert result.status != sbgd.Status.MAX_STEPS and result.fun < -0.45


@each_stored("checkpoints")
@pytest.mark.slow
def test_a_checkpoint_loads_whole_and_resumes(release, name):
    method = samples.CHECKPOINTED[name]
    shapes = jax.eval_shape(lambda: samples.start(method))
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    with ocp.StandardCheckpointer() as checkpointer:
        swarm = checkpointer.restore(release / "checkpoints" / name, like)
    assert_kept(read(release, "expected")["checkpoints"][name], samples.values(swarm))
    resumed = samples.resume(swarm, method)
    assert resumed["nit"] == swarm.nit + 3 and resumed["fun"] <= swarm.record
    if name == "plain":  # Others draw random numbers, whose stream is no promise.
        assert_goes_on_as_it_did(release, "checkpoint", resumed)


def with_options(**options):
    def function(**_: Unpack[TypedDict("Options", options, total=False)]): ...

    return function


def record(*fields, **members):
    return dataclasses.make_dataclass("Record", fields, namespace=members)


def command(*flags, **options):
    parser = argparse.ArgumentParser()
    parser.add_argument(*flags, **options)
    return parser


def describe(thing):
    if isinstance(thing, argparse.ArgumentParser):
        return surface.flags(thing)
    return surface.entry(thing) if callable(thing) else thing


# Each has an original, the changes to it that are safe, and those that are not.
CHANGES = {
    "function": (
        lambda a, b=1, *, c, d=1: 0,
        [lambda a, b=1, e=1, *, c, d=1, f=1: 0, lambda a=1, b=1, d=1, *, c=1: 0],
        [
            lambda a, *, c, d=1: 0,
            lambda z, b=1, *, c, d=1: 0,
            lambda a, e=1, b=1, *, c, d=1: 0,
            lambda a, *, b=1, c, d=1: 0,
            lambda a, /, b=1, *, c, d=1: 0,
            lambda a, b, *, c, d=1: 0,
            lambda a, b=1, *, c, d=1, e: 0,
        ],
    ),
    "options": (with_options(a=int), [with_options(b=int, a=int)], [with_options(b=int)]),
    "dataclass": (
        record("a", "b", size=property(id)),
        [record("a", "b", ("c", int, 0), size=property(id))],
        [
            record("b", "a", size=property(id)),
            record("a", "b", "c", size=property(id)),
            record("a", "b", size=lambda self: 0),
        ],
    ),
    "named tuple": (
        collections.namedtuple("Pair", "a b"),
        [collections.namedtuple("Pair", "a b", defaults=[0])],
        [collections.namedtuple("Pair", "a b c", defaults=[0]), record("a", "b")],
    ),
    "statuses": (
        enum.IntEnum("Codes", "A B"),
        [enum.IntEnum("Codes", "A B C")],
        [enum.IntEnum("Codes", "A C B"), enum.IntEnum("Codes", "A"), enum.Enum("Codes", "A B")],
    ),
    "flag": (
        command("--a", choices="xy"),
        [command("-a", "--a", choices="zyx", nargs="?")],
        [
            command("--b", choices="xy"),
            command("--a", choices="x"),
            command("--a", choices="xy", nargs=2),
            command("--a", choices="xy", required=True),
        ],
    ),
    "csv": (
        {"columns": ["a", "b"]},
        [{"columns": ["a", "b", "c"]}],
        [{"columns": ["b", "a"]}, {"columns": ["a"]}],
    ),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_additions_pass_and_breaks_are_found(kind):
    original, safe, unsafe = CHANGES[kind]
    for changed in safe:
        assert_kept(describe(original), describe(changed))
    for changed in unsafe:
        assert list(breaks(describe(original), describe(changed))), describe(changed)
