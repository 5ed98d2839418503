"""Run every code block of the manual, and every example, and compare what they print with what is shown.

Output is shown in two ways, and each number must be right to the digits shown.

- A `text` block straight after a `python` or `sh` block is all that the block prints.
  Spacing and the rules of tables are free, and `...` stands for anything.
- The numbers in a comment that ends a `print` line are among those that the line prints, in that order.
  What follows a semicolon is a remark: `print(flux)  # 0.159; exactly 1 / 2π`.
"""

import ast
import io
import re
import runpy
import shlex
import shutil
import sys
import tokenize
import tomllib
from collections import defaultdict
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nessfp as nf
from nessfp.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n*(?:^```text\n(.*?)^```)?", flags=re.M | re.S)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.(?!\.)\d*)?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|\.\.\.|\w+|[^\s\u2500-\u257f]")
MODEL_KINDS = ("linear", "langevin", "chain", "switching")
ROUNDING = (Decimal("1e-18"), Decimal("1e-11"))


def agree(shown, printed):
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    shown, printed = Decimal(shown), Decimal(printed)
    if ROUNDING[0] < abs(shown) < ROUNDING[1]:  # Rounding errors differ from machine to machine.
        return abs(printed) < ROUNDING[1]
    return abs(shown - printed) <= Decimal("0.5").scaleb(shown.as_tuple().exponent)


def matches(shown, printed):
    """Whether two lists of tokens agree, where "..." stands for any run of them."""
    reached = {0}
    for token in shown:
        if token == "...":
            reached = set(range(min(reached), len(printed) + 1))
        else:
            reached = {i + 1 for i in reached if i < len(printed) and agree(token, printed[i])}
        if not reached:
            return False
    return len(printed) in reached


def comments_on_prints(source):
    """The comment that ends each call of print, by the call's first line."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    prints = (call for call in calls if getattr(call.func, "id", "") == "print")
    return {call.lineno: comments[call.end_lineno] for call in prints if call.end_lineno in comments}


def run_python(path, namespace, faults):
    printed = defaultdict(io.StringIO)

    def recording_print(*values, **options):
        print(*values, **options)
        print(*values, **options | {"file": printed[sys._getframe(1).f_lineno]})

    namespace |= runpy.run_path(str(path), namespace | {"print": recording_print}, run_name="__main__")
    for line, comment in comments_on_prints(path.read_text(encoding="utf-8")).items():
        shown = NUMBER.findall(comment.partition(";")[0].replace("−", "-"))
        among_others = ["...", *(token for number in shown for token in (number, "..."))]
        if not matches(among_others, NUMBER.findall(printed[line].getvalue())):
            faults.append(f"The comment `{comment}` stands beside\n{printed[line].getvalue()}")


def untested_numbers(source):
    """Comments that open with a number beside a bare expression, which prints nothing. `(5)` is a step."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    bare = {node.end_lineno for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Expr)}
    shown = {comments[line] for line in bare & comments.keys()} - {*comments_on_prints(source).values()}
    return [
        f"Print the value beside `{each}`" for each in shown if re.match(r"# (?!\(\d\)$)[-−\[(]*\d", each)
    ]


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith("nessfp "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


def run_page(text):
    """Run the blocks of a page in order, and list where it shows something else than they print."""
    namespace, faults = {}, []
    for number, (language, block, shown) in enumerate(BLOCK.findall(text)):
        assert language in ("python", "sh", "toml", "csv", "text")
        path = Path(f"block_{number}.{language}")
        path.write_text(block, encoding="utf-8")
        with redirect_stdout(io.StringIO()) as output:
            if language == "python":
                run_python(path, namespace, faults)
                faults += untested_numbers(block)
            elif language == "sh":
                run_commands(block)
            elif language == "toml" and tomllib.loads(block).get("kind") in MODEL_KINDS:
                assert nf.load(path).steady_state() is not None
        if shown and not matches(TOKEN.findall(shown), TOKEN.findall(output.getvalue())):
            faults.append(f"The page shows\n{shown}but the block prints\n{output.getvalue()}")
    return faults


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_print_what_is_shown(page):
    faults = run_page(page.read_text(encoding="utf-8"))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("code", "shown", "right"),
    [
        ("print(2 / 3)  # 0.667; exactly 2 / 3", "", True),
        ("print(2 / 3)  # 0.666", "", False),
        ("print(2 / 3)  # −0.667", "", False),
        ("2 / 3  # 0.667", "", False),
        ("print(1, 2)  # 2 and 1", "", False),
        ("print(1)\nprint(2)  # 1", "", False),
        ("print(\n    1\n)  # 2", "", False),
        ("print(1.26e-30)  # 1.3e-30", "", True),
        ("print(1.26e-30)  # 1.3e-31", "", False),
        ("print(0.0)  # 2.2e-16", "", True),
        ("print(1e-6)  # 2.2e-16", "", False),
        ("print('rate', [2 / 3, 5])", "rate  [0.67,\n5]", True),
        ("print('rate', [2 / 3, 5])", "rate ... 5]", True),
        ("print('rate', [2 / 3, 5])", "rate [0.68, 5]", False),
        ("print('rate', [2 / 3, 5])", "flux [0.67, 5]", False),
        ("print('rate', [2 / 3, 5])", "rate", False),
    ],
)
def test_wrong_output_is_caught(code, shown, right):
    page = f"```python\n{code}\n```\n\n" + (f"```text\n{shown}\n```\n" if shown else "")
    assert (run_page(page) == []) == right


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run_and_are_in_the_gallery(example, capsys):
    faults = []
    run_python(example, {}, faults)
    assert not faults, "\n".join(faults)
    assert capsys.readouterr().out
    assert Path(f"{example.stem}.png").exists()
    gallery = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert f"(pictures/{example.stem}.png)" in gallery and f"(../examples/{example.name})" in gallery
