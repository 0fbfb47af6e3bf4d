"""The promises of docs/architecture.md."""

import ast
import inspect
import pickle
import re

import pytest

import sbgd_jax as sbgd
from tests.common import ROOT
from tests.released.surface import public

PACKAGE = ROOT / "sbgd_jax"
PAGE = (ROOT / "docs" / "architecture.md").read_text()
# The folders of the page's first table, from the top down.
ORDER = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", PAGE.split("\n## ")[1], re.M)
SOURCES = sorted(path for path in PACKAGE.rglob("*.py") if not path.name.startswith("__"))


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from ([*name.split("."), ""][1] for name in names if name.startswith("sbgd_jax"))


def test_imports_point_down():
    for path in SOURCES:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        above = set(imported_parts(path)) - set(ORDER[ORDER.index(own) :])
        assert not above, f"{path} imports {above}"


def test_the_page_names_files_that_exist():
    named = re.findall(r"`(_\w+/[\w/]+\.py)`", PAGE)
    assert len(named) > 15 and [name for name in named if not (PACKAGE / name).exists()] == []


@pytest.mark.parametrize(
    "thing",
    [sbgd.minimize, sbgd.SBGD(), sbgd.Status.NOISY, sbgd.Estimate(1, 2), sbgd.Interrupted(None)],
    ids=lambda thing: type(thing).__name__,
)
def test_a_pickle_names_no_private_module(thing):
    assert b"sbgd_jax._" not in pickle.dumps(thing)
    assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)


@pytest.mark.parametrize(("name", "thing"), [p for p in public().items() if callable(p[1])])
def test_a_public_name_has_its_source_and_describes_its_arguments(name, thing):
    assert re.search(rf"^(def|class) {thing.__name__}\b", inspect.getsource(thing), re.M)
    if name != "Status":
        text = "\n".join(kind.__doc__ or "" for kind in getattr(thing, "__mro__", [thing]))
        names = ["result"] if name == "CurveFit" else inspect.signature(thing).parameters
        assert [n for n in names if n[0] != "_" and not re.search(rf"\n +\**{n}: ", text)] == []
