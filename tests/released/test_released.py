"""What a release offered keeps working, and what it stored keeps opening."""

import io
import json
import pickle
import pkgutil
from pathlib import Path

import pytest
import scipy

import pwl_numba as pwl
from tests.released import record

FOLDERS = [path.parent for path in sorted(Path(__file__).parent.glob("*/facts.json"))]
FACTS = {folder: json.loads((folder / "facts.json").read_text()) for folder in FOLDERS}
#: Private classes that the pickles of version 0.3 name. No other may join them.
PRIVATE_IN_PICKLES = {
    "pwl_numba.copulas.comparison.Fitted",
    "pwl_numba.copulas.labels.LabelledArray",
    "pwl_numba.copulas.likelihood.Counts",
    "pwl_numba.reinsurance.cession._Lazy",
}
#: Private classes whose pickles open as another class.
SUCCESSORS = {"Net": "LayeredTotal"}
#: Defaults that have changed on purpose. Each is listed under "To upgrade" in the changelog.
NEW_DEFAULTS = {("TVaRCompressor", "quantiles"): repr(pwl.USUAL_LEVELS)}


def each(section, keep=lambda name: True):
    cases = [(folder, name) for folder in FOLDERS for name in FACTS[folder][section] if keep(name)]
    return pytest.mark.parametrize(
        ("folder", "name"), cases, ids=[f"{folder.name}-{name}" for folder, name in cases]
    )


def test_every_release_is_recorded():
    assert {folder.name for folder in FOLDERS} >= {"99bcc92", "238a056", "2065aca"}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_names_take_the_same_calls(folder):
    for name, released in FACTS[folder]["names"].items():
        now = record.parameters(pkgutil.resolve_name(f"pwl_numba:{name}"))
        if released is None:
            continue
        released = [[p, kind, NEW_DEFAULTS.get((name, p), old)] for p, kind, old in released]
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in released), name
        added = [parameter for parameter in now if parameter not in released]
        assert all(default is not None for _, _, default in added), name


@each("flags")
def test_flags_remain(folder, name):
    assert set(FACTS[folder]["flags"][name]) <= set(record.flags(name))


@each("expected", lambda name: not name.endswith(".pickle"))
def test_stored_results_open_whole(folder, name, tmp_path):
    stored, expected = pwl.load(folder / name), FACTS[folder]["expected"][name]
    parts = stored if isinstance(stored, dict) else {"": stored}
    assert list(map(str, parts)) == list(expected)
    for key, part in parts.items():
        assert record.behaviour(part) == pytest.approx(expected[str(key)], rel=1e-12)
    pwl.save(tmp_path / name, stored)
    assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


@each("attributes")
def test_pickles_open_and_work(folder, name):
    facts, data = FACTS[folder], (folder / f"{name}.pickle").read_bytes()
    if b"scipy.stats" in data and facts["versions"]["scipy"][:4] > scipy.__version__[:4]:
        pytest.skip("it holds a distribution that a later SciPy pickled")
    item = pickle.loads(data)
    assert type(item).__name__ == SUCCESSORS.get(name, name.partition("-")[0])
    assert all(hasattr(item, key) for key in facts["attributes"][name])
    estimated = hasattr(item, "rtol") or name.startswith(("Sum", "Cession", "_Lazy"))
    rel = 2e-3 if estimated else 1e-4 if name.endswith("-labelled") else 1e-7
    expected = pytest.approx(facts["expected"][f"{name}.pickle"], rel=rel)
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
    public = {f"pwl_numba.{name}" for name, _ in record.public_names()}
    assert len(ours) > 25 and ours - public <= PRIVATE_IN_PICKLES
