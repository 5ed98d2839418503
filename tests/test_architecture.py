import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nessfp as nf

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "nessfp").glob("*/**/*.py"))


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
        "print(sorted({'fipy', 'numba', 'sympy', 'matplotlib', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("namespace", [nf, nf.chains, nf.design, nf.models, nf.plot])
def test_every_public_name_is_documented(namespace):
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in namespace.__all__ if not getattr(namespace, name).__doc__] == []
    assert [name for name in namespace.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
