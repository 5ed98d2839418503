import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nessfp as nf
from nessfp.kinds import KINDS

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "nessfp").glob("*/**/*.py"))
LOADERS = {
    "nessfp.continuum.fipy_import",
    "nessfp.io.archive.registry",
    "nessfp.io.model_file.answers",
    "nessfp.plot.usual",
    "nessfp.studies.sweeps.inner_parts",
    "nessfp.support.extras",
    "nessfp.support.results.base",
}


def rows_of_the_manual():
    table = re.findall(r"^\| (`\w+/`.*?) \|", (ROOT / "docs/architecture.md").read_text(), flags=re.M)
    rows = {folder: row for row, cell in enumerate(table) for folder in re.findall(r"`(\w+)/`", cell)}
    return {**rows, "errors": len(table), "kinds": len(table), "__version__": len(table)}


def imported_folders(source):
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{source} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "nessfp")


def test_imports_run_down_the_table():
    rows = rows_of_the_manual()
    upward = [
        f"{source.relative_to(ROOT)} imports {folder or 'nessfp'}"
        for source in SOURCES
        for own in source.relative_to(ROOT).parts[1:2]
        for folder in imported_folders(source)
        if folder != own and rows.get(folder, -1) <= rows[own]
    ]
    assert len(SOURCES) > 50
    assert upward == []


def test_heavy_libraries_load_on_first_use():
    script = (
        "import sys, nessfp as nf\n"
        "[getattr(nf, name) for name in nf.__all__]\n"
        "nf.Chain({(0, 1): 1, (1, 0): 2}).steady_state().entropy_production\n"
        "nf.OrnsteinUhlenbeck([[1]], noise=1).steady_state().entropy_production\n"
        "print(sorted({'fipy', '_nessfp_fipy', 'numba', 'sympy', 'matplotlib', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("namespace", [nf, nf.chains, nf.design, nf.models, nf.plot])
def test_every_public_name_is_documented(namespace):
    assert [name for name in namespace.__all__ if not getattr(namespace, name).__doc__] == []


def module_name(source):
    return ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too. Only those that mypy alone reads are left out."""

    def imports(node):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imports(child)

    modules = {module_name(source): source for source in (ROOT / "nessfp").rglob("*.py")}
    needs = {
        name: set(imports(ast.parse(source.read_text()))) & modules.keys() for name, source in modules.items()
    }
    assert "nessfp.chains.state" in needs["nessfp.chains.chain"]
    graphlib.TopologicalSorter(needs).prepare()


def test_only_the_tables_load_modules_by_name():
    """Text escapes the test of the layers, so few files may turn it into an import."""
    loaders = {
        module_name(each) for each in SOURCES if re.search("import_module|resolve_name", each.read_text())
    }
    assert loaders <= LOADERS


def test_handlers_are_asked_for_from_above_them():
    rows, upward = rows_of_the_manual(), set()
    for source in SOURCES:
        own = source.relative_to(ROOT).parts[1]
        for job in re.findall(r'handler(?:_for)?\((?:[\w.]+, )?"(\w+)"\)', source.read_text()):
            for kind in (kind for kind in KINDS.values() if job in kind.handlers):
                folder = re.split("[.:]", kind.handlers[job])[1]
                assert kind.handler(job) is not None
                if folder != own and rows[folder] <= rows[own]:
                    upward.add((own, job))
    assert upward == {("gaussian", "on_grid")}


def public_functions():
    folders = "chains continuum design gaussian inference io models models.exact plot sampling studies tracks"
    for module in (importlib.import_module(f"nessfp.{folder}") for folder in folders.split()):
        for value in (getattr(module, name) for name in module.__all__):
            members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
            for name, member in members:
                function = getattr(member, "__func__", member)
                is_public = name == "__init__" or not name.startswith("_")
                if is_public and inspect.isfunction(function) and function.__module__.startswith("nessfp"):
                    yield function


def test_at_most_a_tenth_of_public_parameters_are_any():
    annotations = [
        str(parameter.annotation)
        for function in set(public_functions())
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    vague = [
        text
        for text in annotations
        if re.fullmatch(r"(typing.Optional\[)?(typing.)?Any(]| \| None)?|.*_empty'>", text)
    ]
    assert len(annotations) > 500
    assert len(vague) <= len(annotations) / 10
