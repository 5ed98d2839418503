"""Run every code block of the manual, and every example, in a folder that holds a copy of the examples."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nessfp as nf
from nessfp.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", flags=re.M | re.S)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith("nessfp "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page):
    namespace = {}
    for number, (language, block) in enumerate(BLOCK.findall(page.read_text())):
        assert language in ("python", "sh", "toml", "csv", "text")
        path = Path(f"block_{number}.{language}")
        path.write_text(block)
        if language == "python":
            namespace = runpy.run_path(str(path), namespace)
        elif language == "sh":
            run_commands(block)
        elif language == "toml" and tomllib.loads(block).get("kind") in (
            "linear",
            "langevin",
            "chain",
            "switching",
        ):
            assert nf.load(path).steady_state() is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert ("savefig" in example.read_text()) == bool(list(Path().glob("*.png")))
