"""A small package is upgraded between processes, and its cached kernels must run the new code."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import nessfp

KERNEL = "from nessfp.support.compilation import kernel\n"
# Each module of the package has a kernel `run`, which depends on one other module in one way.
USERS = {
    "helper": "from toy.middle import middle\n@kernel()\ndef run(): return middle()",
    "constant": "from . import numbers\n@kernel()\ndef run(): return numbers.VALUE",
    "setting": "from toy.settings import VALUE\n@kernel()\ndef run(): return VALUE",
    "intrinsic": "from toy.emitted import (\n    emitted,\n)\n@kernel()\ndef run(): return emitted()",
    "overload": "import toy.typed\nfrom toy.plain import plain\n@kernel()\ndef run(): return plain()",
    "fields": "@kernel()\ndef run(pair): return pair.first",
    "option": (
        "import os\n@kernel(error_model='python' if os.environ['TOY'] == '2' else 'numpy')\n"
        "def run(zero): return min(1.0 / zero, 1.0)"
    ),
    "untouched": "@kernel()\ndef run(): return 7",
}
SCRIPT = """
import importlib, json, sys
from toy.pairs import Pair
found = {}
for name in sys.argv[1:]:
    run = importlib.import_module("toy.use_" + name).run
    try:
        value = run(*{"fields": [Pair(1, 2)], "option": [0.0]}.get(name, []))
    except ZeroDivisionError:
        value = 2
    found[name] = [value, "loaded" if run.stats.cache_hits else "compiled"]
print(json.dumps(found))
"""


def install(folder, version):
    """Write every file anew, as pip does."""
    fields = ["first", "other"] if version == 1 else ["other", "first"]
    sources = {f"use_{name}": KERNEL + source for name, source in USERS.items()} | {
        "__init__": "",
        "middle": KERNEL + "from toy.inner import inner\n@kernel()\ndef middle(): return inner()",
        "inner": KERNEL + f"@kernel()\ndef inner(): return {version}",
        "numbers": f"VALUE = {version}",
        "settings": "import os\nVALUE = int(os.environ['TOY'])",
        "emitted": (
            "from numba import extending, int64\n@extending.intrinsic\n"
            f"def emitted(typing): return int64(), lambda context, *_: context.get_constant(int64, {version})"
        ),
        "plain": "def plain(): pass",
        "typed": (
            "from numba.extending import overload\nfrom toy.plain import plain\n"
            f"overload(plain)(lambda: lambda: {version})"
        ),
        "pairs": f"import collections\nPair = collections.namedtuple('Pair', {fields})",
    }
    (folder / "toy").mkdir(exist_ok=True)
    for name, source in sources.items():
        (folder / "toy" / f"{name}.py").write_text(source + "\n", encoding="utf-8")


def run(folder, version, names=tuple(USERS), before="", **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"TOY": str(version), "PYTHONPATH": str(Path(nessfp.__file__).parent.parent), **variables}
    command = [sys.executable, "-B", "-c", before + SCRIPT, *names]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert not done.stderr
    return json.loads(done.stdout)


def test_an_upgrade_recompiles_what_it_changed_and_nothing_else(tmp_path):
    changed = [name for name in USERS if name != "untouched"]
    install(tmp_path, 1)
    assert run(tmp_path, 1) == {name: [1, "compiled"] for name in changed} | {"untouched": [7, "compiled"]}
    install(tmp_path, 2)
    assert run(tmp_path, 2) == {name: [2, "compiled"] for name in changed} | {"untouched": [7, "loaded"]}
    assert run(tmp_path, 2) == {name: [2, "loaded"] for name in changed} | {"untouched": [7, "loaded"]}
    assert len(list(tmp_path.rglob("use_helper.*.nbc"))) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the user's cache on Linux alone")
def test_a_read_only_install_uses_the_users_cache_and_mends_it(tmp_path):
    install(tmp_path, 1)
    (tmp_path / "toy" / "__pycache__").touch()  # permissions would not stop root
    home = {"names": ["untouched"], "XDG_CACHE_HOME": str(tmp_path / "home")}
    run(tmp_path, 1, **home)
    (index,) = (tmp_path / "home").rglob("*.nbi")
    whole = index.read_bytes()
    index.write_bytes(whole[:40])
    assert run(tmp_path, 1, **home) == {"untouched": [7, "compiled"]}
    assert len(index.read_bytes()) == len(whole)


def test_a_numba_that_names_its_files_otherwise_gets_no_cache(tmp_path):
    install(tmp_path, 1)
    other_numba = (
        "from numba.core.caching import CacheImpl\nCacheImpl.get_filename_base = lambda *_: 'kernel'"
    )
    assert run(tmp_path, 1, ["helper"], other_numba) == {"helper": [1, "compiled"]}
    assert not list(tmp_path.rglob("*.nb?"))
