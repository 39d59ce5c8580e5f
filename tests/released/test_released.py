"""What a release offered keeps working, and what it stored keeps opening."""

import io
import json
import pickle
import pkgutil
from pathlib import Path

import pytest

import pwl_numba as pwl
from tests.released import record

FOLDER = Path(__file__).parent / "99bcc92"
FACTS = json.loads((FOLDER / "facts.json").read_text())
STORED = [name for name in FACTS["expected"] if not name.endswith(".pickle")]


def test_names_take_the_same_calls():
    for name, released in FACTS["names"].items():
        now = record.parameters(pkgutil.resolve_name(f"pwl_numba:{name}"))
        if released is None:
            continue
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in released), name
        added = [parameter for parameter in now if parameter not in released]
        assert all(default is not None for _, _, default in added), name


@pytest.mark.parametrize("command", FACTS["flags"])
def test_flags_remain(command):
    assert set(FACTS["flags"][command]) <= set(record.flags(command))


@pytest.mark.parametrize("name", STORED)
def test_stored_results_open_whole(name, tmp_path):
    stored = pwl.load(FOLDER / name)
    parts = stored if isinstance(stored, dict) else {"": stored}
    assert list(map(str, parts)) == list(FACTS["expected"][name])
    for key, part in parts.items():
        assert record.behaviour(part) == pytest.approx(FACTS["expected"][name][str(key)], rel=1e-12)
    pwl.save(tmp_path / name, stored)
    assert (tmp_path / name).read_bytes() == (FOLDER / name).read_bytes()


@pytest.mark.parametrize("name", FACTS["attributes"])
def test_pickles_open_and_work(name):
    item = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert type(item).__name__ == name.partition("-")[0]
    assert all(hasattr(item, key) for key in FACTS["attributes"][name])
    estimated = isinstance(item, pwl.RiskSum | pwl.Summary)
    expected = pytest.approx(FACTS["expected"][f"{name}.pickle"], rel=2e-3 if estimated else 1e-7)
    assert record.behaviour(pickle.loads(pickle.dumps(item))) == expected


def test_new_pickles_name_only_public_paths():
    class Listener(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    named = set()
    for item in record.objects().values():
        Listener(io.BytesIO(pickle.dumps(item))).load()
    ours = {f"{module}.{name}" for module, name in named if module.startswith("pwl_numba")}
    assert len(ours) > 25 and ours <= {f"pwl_numba.{name}" for name, _ in record.public_names()}
