"""The examples in the README, the tutorial, the docstrings and examples/ do what they say."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

import matplotlib
import pytest
import surface

import pdisorder
from pdisorder._cli import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    found = re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert found
    return found


@pytest.fixture(autouse=True)
def _like_a_clone(tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(resources.files("pdisorder") / "data", tmp_path / "src/pdisorder/data")
    monkeypatch.chdir(tmp_path)


def test_the_readme(capsys):
    code = "".join(blocks("README.md", "python"))
    exec(code, {})
    assert capsys.readouterr().out.split() == re.findall(r"print.*# (.*)", code) != []
    assert Path("coal.png").exists()


@pytest.mark.parametrize(
    "page",
    [
        "docs/tutorial.md",
        "docs/monitor.md",
        "docs/power-and-policy.md",
        "docs/calendars.md",
        "docs/streams.md",
        "docs/proof.md",
        "docs/exposure-and-marks.md",
    ],
)
@pytest.mark.sampled(1)
def test_examples_at_the_prompt(page):
    text = "\n".join(blocks(page, "pycon"))
    test = doctest.DocTestParser().get_doctest(text, {}, page, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.long
def test_commands(page, capsys):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        assert program == "make" or main(arguments) == 0
    output = capsys.readouterr().out
    assert "ALARM at 189" in output
    if page == "README.md":
        # The fit's last digits may differ between processors, but the alarms may not.
        shown = re.findall(r"ALARM at .*? since [\d :-]+", "".join(blocks(page, "text")))
        assert re.findall(r"ALARM at 1995.*? since [\d :-]+", output) == shown != []


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a POSIX shell")
@pytest.mark.long
def test_the_monitors_tutorial():
    shutil.copytree(ROOT / "examples", "examples")
    page, path = "docs/monitor-tutorial.md", f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = "".join(blocks(page, "sh"))
    output = subprocess.check_output(
        ["sh", "-ec", script], env=os.environ | {"PATH": path}, text=True
    )
    assert [x for x in blocks(page, "text") if x.strip() not in output] == []
    assert "the same dates each year" in output
    assert Path("shops.html").exists()


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(pdisorder.__path__, "pdisorder.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_every_public_name_is_in_the_manual():
    manual = "".join(
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "mathematics.md")
    )
    modules = pdisorder, pdisorder.paper, pdisorder.plot, pdisorder.datasets
    names = {name for module in modules for name in module.__all__} - {"__version__"}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


@pytest.mark.long
def test_the_papers_figures():
    runpy.run_path(str(ROOT / "examples/paper_figures.py"))["main"](Path("figures"))
    assert sorted(path.name for path in Path("figures").iterdir()) == [
        "figure-1.png",
        "figure-2.png",
    ]


@pytest.mark.long
def test_the_sweep_on_dask():
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples/sweep_on_dask.py"], timeout=300
    )
    assert re.findall(rb"(?m)^\w+", output) == [b"Rule", b"Rule", b"Simulation"]


@pytest.mark.parametrize(
    ("name", "thing"), [x for x in surface.public() if inspect.isroutine(x[1]) and callable(x[1])]
)
def test_public_functions_describe_their_parameters_and_results(name, thing):
    sections = re.split(r"(?m)^(\w+)\n-+$", inspect.getdoc(thing))
    sections = dict(zip(sections[1::2], sections[2::2], strict=True))
    described = re.findall(
        r"\w+", " ".join(re.findall(r"(?m)^\**\w[\w, ]*", sections.get("Parameters", "")))
    )
    assert [p[0] for p in surface.parameters(thing) if p[0] not in described] == []
    assert "Returns" in sections or inspect.signature(thing).return_annotation in (None, "None")
