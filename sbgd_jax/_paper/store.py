"""Finished cells on disk, a JSON file each, named by all that decides the value."""

import dataclasses
import hashlib
import json
import os
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from sbgd_jax._paper.cells import Cell
from sbgd_jax._paper.metrics import Measured, is_possible
from sbgd_jax._version import __version__

FORMAT_VERSION = 1


def digest(settings: dict[str, Any]) -> str:
    """A short name for some settings that is the same on every machine."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def versions() -> dict[str, str]:
    """The libraries that computed a result."""
    names = ("jax", "jaxlib", "optax", "numpy")
    return {"sbgd_jax": __version__, **{name: metadata.version(name) for name in names}}


@dataclasses.dataclass(frozen=True)
class Store:
    """A folder of results. Runs with other settings can share it: they use other file names."""

    folder: Path
    seed: int

    def _locate(self, cell: Cell, trials: int) -> tuple[Path, dict[str, Any]]:
        settings = {**dataclasses.asdict(cell.setup), "metric": cell.metric, "trials": trials}
        identity = {"table": cell.table, "seed": self.seed, "settings": settings}
        return self.folder / f"table-{cell.table}-{digest(identity)}.json", identity

    def load(self, cell: Cell, trials: int) -> Measured | None:
        """The saved result of a cell, if there is one."""
        path, identity = self._locate(cell, trials)
        if not path.exists():
            return None
        fix = "Delete it to compute that cell again, or choose another --out."
        try:
            saved = json.loads(path.read_bytes())
            if type(saved["format_version"]) is not int or saved["format_version"] < 1:
                raise TypeError("its format_version is no version")
            if saved["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {saved['format_version']}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade sbgd-jax, or choose another --out."
                )
            if any(saved[name] != value for name, value in identity.items()):
                raise ValueError(f"{path} holds a result for other settings. {fix}")
            value, error = saved["value"], saved["standard_error"]
            if not is_possible(cell, value, error):
                raise TypeError(f"no run gives the value {value!r} +- {error!r}")
            if not isinstance(saved["versions"], dict):
                raise TypeError("it does not say which versions made it")
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as damage:
            raise ValueError(f"{path} is damaged ({damage}). {fix}") from damage
        return Measured(cell, value, error, trials, saved["versions"])

    def save(self, measured: Measured) -> None:
        """Write a result so that a kill at any moment leaves either all of it or none."""
        path, identity = self._locate(measured.cell, measured.trials)
        record = {
            "format_version": FORMAT_VERSION,
            **identity,
            "value": measured.value,
            "standard_error": measured.standard_error,
            "versions": versions(),
            "backend": jax.default_backend(),
            "devices": jax.local_device_count(),
        }
        with tempfile.TemporaryDirectory(dir=self.folder, prefix=".partial-") as scratch:
            partial = Path(scratch) / path.name
            with partial.open("w", encoding="utf-8") as file:
                json.dump(record, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
