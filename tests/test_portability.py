"""What must hold for the package to install and run elsewhere. Windows' ways are imitated here."""

import ast
import errno
import io
import os
import queue
import re
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import nessfp as nf
from nessfp.cli import main
from nessfp.io import atomic_files
from nessfp.studies.sweeps import local_workers

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
UNIX_ONLY = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
RING = nf.Chain({("a", "b"): 1, ("b", "a"): 2})


def requirements(lines):
    for requirement in map(Requirement, lines):
        if requirement.name == "nessfp":
            yield from requirements(line for extra in requirement.extras for line in EXTRAS[extra])
        else:
            yield requirement


def modules_of(*extras):
    lines = [*PROJECT["dependencies"], *(f"nessfp[{extra}]" for extra in extras)]
    return {requirement.name.lower().replace("-", "_") for requirement in requirements(lines)}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def lacks_encoding(node):
    if not isinstance(node, ast.Call) or any(keyword.arg == "encoding" for keyword in node.keywords):
        return False
    if getattr(node.func, "id", None) == "open":
        return len(node.args) < 2 or "b" not in ast.unparse(node.args[1])
    return (getattr(node.func, "attr", None), len(node.args)) in {("read_text", 0), ("write_text", 1)}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [("nessfp", ["all"]), ("examples", []), ("tests", ["test"]), ("benchmarks", ["bench"])],
)
def test_imports_are_declared_and_portable_and_text_has_an_encoding(folder, extras):
    known = modules_of(*extras) | sys.stdlib_module_names | {"nessfp", "benchmarks"}
    for path in (ROOT / folder).rglob("*.py"):
        tree = ast.parse(text := path.read_text(encoding="utf-8"))
        made_up = set(re.findall(r'"(\w+)\.py"', text))
        nodes = list(ast.walk(tree))
        assert set(imported(nodes)) - known - made_up == set(), path
        assert set(imported(tree.body)) & UNIX_ONLY == set(), path
        if folder != "tests":
            assert [node.lineno for node in nodes if lacks_encoding(node)] == [], path


@pytest.mark.parametrize(
    ("system", "machine", "python", "wheels"),
    [
        ("linux", "x86_64", "3.11", {"gmsh", "pymetis"}),
        ("linux", "x86_64", "3.15", {"gmsh"}),
        ("linux", "aarch64", "3.13", set()),
        ("darwin", "arm64", "3.14", {"gmsh", "pymetis"}),
        ("win32", "AMD64", "3.13", {"gmsh"}),
        ("win32", "ARM64", "3.13", set()),
    ],
)
def test_all_asks_only_for_what_has_a_wheel(system, machine, python, wheels):
    markers = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    wanted = requirements([*PROJECT["dependencies"], *EXTRAS["all"]])
    names = {each.name for each in wanted if each.marker is None or each.marker.evaluate(markers)}
    assert names & {"gmsh", "pymetis"} == wheels


def test_each_package_has_one_floor_for_the_lowest_versions_to_be_tested():
    floors = {}
    for each in requirements([*PROJECT["dependencies"], "nessfp[all,gmsh,dask,metis]"]):
        (floor,) = (Version(clause.version) for clause in each.specifier if clause.operator == ">=")
        assert floors.setdefault(each.name, floor) == floor


def test_a_redirected_command_writes_utf_8_whatever_the_locale(tmp_path, monkeypatch):
    (tmp_path / "rates.csv").write_text("from,to,rate\nα,é,1\né,α,3\n", encoding="utf-8")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file := io.BytesIO(), encoding="cp1252"))
    assert main(["solve", str(tmp_path / "rates.csv")]) == 0
    assert re.search(r"α +0\.75\s+é +0\.25", file.getvalue().decode())


def test_a_pipe_that_closes_on_windows_ends_quietly(monkeypatch, capsys):
    def closed(text):
        raise OSError(errno.EINVAL, "Invalid argument")

    assert main(["--version"]) == 0  # loads the program on the true platform
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(sys.stdout, "write", closed)
        status = main(["--version"])
    assert (status, capsys.readouterr().err) == (1, "")


def test_a_file_that_is_briefly_held_is_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 2, os.replace

    def reluctant(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", reluctant)
    nf.save(RING, tmp_path / "ring.npz")
    assert nf.load(tmp_path / "ring.npz").states == RING.states


def test_a_file_that_is_open_in_a_spreadsheet_is_refused_before_the_work(tmp_path, monkeypatch):
    def locked(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    (tmp_path / "table.csv").touch()
    with monkeypatch.context() as patch, pytest.raises(nf.ModelError, match="another program has it open"):
        patch.setattr(os, "open", locked)
        atomic_files.check_output(tmp_path / "table.csv")


def test_a_worker_on_windows_leaves_with_its_parent(monkeypatch):
    exits, lives = queue.SimpleQueue(), [False, True]
    monkeypatch.setattr(psutil, "WINDOWS", True)
    monkeypatch.setattr(psutil, "pid_exists", lambda _: lives.pop())
    monkeypatch.setattr(time, "sleep", lambda _: None)
    monkeypatch.setattr(os, "_exit", exits.put)
    monkeypatch.setattr(local_workers.signal, "signal", lambda *_: None)
    local_workers._follow_parent(os.getppid())
    assert (exits.get(timeout=60), lives) == (1, [])
