"""Run the examples in the README and the manual, and hold their references to the code."""

import doctest
import inspect
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pwl_numba as pwl

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.md")])
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    text = page.read_text("utf-8")
    return re.findall(r"^```(python|pycon|console)\n(.*?)^```", text, re.M | re.S)


def run_shell(transcript):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for step in re.split(r"^\$ ", transcript, flags=re.M)[1:]:
        command, _, expected = step.partition("\n")
        printed = subprocess.check_output(
            command, shell=True, text=True, env=os.environ | {"PATH": path}
        )
        assert doctest.OutputChecker().check_output(expected, printed, FLAGS), printed


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, code in blocks(page):
        if kind == "python":
            exec(code, names)
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert not doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed
            names = test.globs
        elif os.name == "posix" and os.environ.get("NUMBA_DISABLE_JIT") != "1":
            run_shell(code)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_papers_page_names_real_code():
    names = re.findall(r"\| `([\w.]+)` \|$", (ROOT / "docs/papers.md").read_text("utf-8"), re.M)
    assert len(names) > 30
    assert all(pkgutil.resolve_name(f"pwl_numba.{name}") for name in names)


def public():
    for module in (
        pwl,
        pwl.constraints,
        pwl.copulas,
        pwl.distortions,
        pwl.reinsurance,
        pwl.severities,
    ):
        for name in module.__all__:
            yield name, (item := getattr(module, name))
            if inspect.isclass(item) and not issubclass(item, Warning | tuple):
                fields = {*getattr(item, "__dataclass_fields__", ()), *dir(dict)}
                members = [pair for pair in inspect.getmembers(item) if pair[0] not in fields]
                yield from ((f".{key}", member) for key, member in members if key[0] != "_")


def test_the_reference_lists_every_public_name_with_its_arguments():
    listed = {}
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name, arguments in re.findall(r"`(\.?\w+)(\(.*?\))?`", page):
        listed.setdefault(name, set()).add(arguments)
    for name, item in public():
        assert name in listed
        if callable(item) and listed[name] != {""}:
            parameters = inspect.signature(item).parameters.values()
            bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
            bare = [p for p in bare if p.name[0] != "_"]
            assert str(inspect.Signature(bare)) in listed[name], name


def test_the_site_shows_the_docstring_of_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    assert set(re.findall(r":: pwl_numba\.(\w+)", pages)) == set(pwl.__all__)
