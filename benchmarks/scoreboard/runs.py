"""Runs, and the files that hold them: a header and then a run on each line, all in JSON."""

import functools
import hashlib
import importlib.metadata
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import sbgd_jax as sbgd

FORMAT_VERSION = 1
STORED = Path(__file__).with_name("stored")
OURS = "sbgd_jax"
CUT_OFF, RAISED = "CUT_OFF", "RAISED"  # Statuses that the scoreboard gives.


class Run(NamedTuple):
    """One solver on one problem with one seed, as the referee found it.

    Attributes:
        error: At the answer: the objective, or the problem's own measure. Infeasible is +inf.
        reached: For each target that the answer meets, the evaluations until it was first met.
        targets: How many there are. None if the minimum is unknown; `reached` is then about the
            run's own last value, and `scores.py` decides whether that is the best known.
        evaluations: Until the solver stopped or was ended.
        success: The solver's own verdict, or None if it was not left to reach one.
        refuted: Whether it claims a success at what is no minimum.
        sensitivity: "right", "wrong" or "missing" for the solution's derivatives or a fit's
            standard errors, where the true ones are known.
    """

    group: str
    problem: str
    solver: str
    seed: int
    error: float
    reached: list[int]
    targets: int | None
    evaluations: int
    status: str
    success: bool | None
    refuted: bool
    sensitivity: str | None

    @property
    def key(self) -> tuple[str, str, str, int]:
        return self[:4]


def header(peers: bool) -> dict[str, Any]:
    """What the results depend on. A file is resumed only if this is the same."""
    packages = ("jax", "numpy", "scipy", *["cma"] * peers)
    versions = {name: importlib.metadata.version(name) for name in packages}
    if not peers:
        sources = sorted(Path(sbgd.__file__).parent.rglob("*.py"))
        versions[OURS] = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    return {"format_version": FORMAT_VERSION, "versions": versions, "fields": list(Run._fields)}


def read(path: Path) -> tuple[dict[str, Any], list[Run]]:
    """The header and the runs. A last line that was cut short is passed over."""
    try:
        first, *rows = map(json.loads, path.read_text().split("\n")[:-1])
        if first["format_version"] == FORMAT_VERSION:
            return first, [Run(*row) for row in rows]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is not a file of the scoreboard's runs.") from error
    raise ValueError(f"{path} has format_version {first['format_version']}, not {FORMAT_VERSION}.")


def resume(path: Path, current: dict[str, Any]) -> list[Run]:
    """The runs that a file has already. It is then there, and ready for `append`."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(current) + "\n")
    stored, runs = read(path)
    if stored != current:
        raise ValueError(
            f"{path} holds runs of {stored['versions']}, and this is {current['versions']}. "
            "Name another file."
        )
    with path.open("r+b") as file:
        file.truncate(file.read().rindex(b"\n") + 1)
    return runs


def append(path: Path, runs: Iterable[Run]) -> None:
    with path.open("a") as file:
        file.writelines(json.dumps(run, separators=(",", ":")) + "\n" for run in runs)


def fingerprint(current: dict[str, Any]) -> str:
    """A short name for the results under a header."""
    return hashlib.sha256(json.dumps(current).encode()).hexdigest()[:10]


@functools.cache
def stored() -> dict[Path, tuple[dict[str, Any], list[Run]]]:
    """The header and the runs of each release, and of the peers."""
    return {path: read(path) for path in sorted(STORED.glob("*.jsonl"))}


def all_stored() -> list[Run]:
    """Each of them counts for the best known values."""
    return [run for _, some in stored().values() for run in some]
