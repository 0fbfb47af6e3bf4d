"""Record the package as it is now: python -m tests.released.record NAME"""

import argparse
import json
import pickle
import shutil
import tempfile
from pathlib import Path

import jax
import orbax.checkpoint as ocp

from tests.released import FOLDER, samples, surface


def _write(path, data):
    path.write_text(json.dumps(data, indent=1) + "\n")


def record(folder):
    objects = samples.objects()
    (folder / "pickles").mkdir()
    for name, thing in objects.items():
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    swarms = {
        name: samples.resume(samples.start(method), method)["swarm"]
        for name, method in samples.CHECKPOINTED.items()
    }
    with ocp.StandardCheckpointer() as checkpointer:
        for name, swarm in swarms.items():
            checkpointer.save(folder / "checkpoints" / name, swarm)
    for marker in folder.glob("checkpoints/*/commit_success.txt"):
        marker.write_text("")  # It names the folder that it was written in.
    later = {
        "Result": samples.resume(objects["Result"].swarm),
        "Swarm": samples.resume(objects["Swarm"]),
        "OptaxState": samples.update(objects["OptaxState"]),
        "Objective": samples.heights(objects["Objective"]),
        "checkpoint": samples.resume(swarms["plain"]),
    }
    expected = {
        "pickles": samples.values(objects),
        "leaves": {name: list(samples.leaves(thing)) for name, thing in objects.items()},
        "checkpoints": samples.values(swarms),
        "later": {name: samples.numbers(tree) for name, tree in later.items()},
    }
    _write(folder / "expected.json", expected)
    described = {
        "library": surface.library(),
        "commands": surface.commands(),
        "outputs": surface.outputs(folder / "results"),
    }
    _write(folder / "surface.json", described)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="the release, such as 0.2.0")
    target = FOLDER / parser.parse_args().name
    if target.exists():
        parser.error(f"{target} exists, and a release is recorded only once")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # It compiles much and runs little.
    with tempfile.TemporaryDirectory() as scratch:  # A failure leaves no half of a record.
        (draft := Path(scratch) / "draft").mkdir()
        record(draft)
        shutil.move(draft, target)
