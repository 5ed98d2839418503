"""Write the reference into docs/reference/, from the package's own lists of public names and results."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from public_surface import members, namespaces, public_values, result_classes
from sphinx.application import Sphinx


def _summary(names: list[str]) -> str:
    rows = "".join(f"   ~{name}\n" for name in names)
    return f".. autosummary::\n   :nosignatures:\n\n{rows}\n" if names else ""


def _page(title: str, body: str, below: list[str] | None = None) -> str:
    tree = "".join(f"   {name}\n" for name in below or [])
    return f"{title}\n{'=' * len(title)}\n\n{body}\n" + (
        f".. toctree::\n   :hidden:\n\n{tree}" if tree else ""
    )


def _class_page(title: str, name: str, documented: dict[str, Any]) -> str:
    cls, (module, _, short) = documented[name], name.rpartition(".")
    bases = [other for base in cls.__mro__[1:] for other, value in documented.items() if value is base]
    body = f"Also has the attributes of :class:`~{bases[0]}`.\n\n" if bases else ""
    body += f".. currentmodule:: {module}\n\n.. autoclass:: {short}\n"
    if listed := list(members(cls)):
        body += f"   :members: {', '.join(listed)}\n\n"
        body += textwrap.indent(_summary(listed), "   ")
    return _page(title, body)


def pages() -> Iterator[tuple[str, str]]:
    """The name and the text of each page."""
    values, results = public_values(), result_classes()
    for space in namespaces():
        own = [name for name in values if name.rpartition(".")[0] == space.__name__]
        classes = [name for name in own if inspect.isclass(values[name])]
        functions = [name for name in own if callable(values[name]) and name not in classes]
        body = f".. automodule:: {space.__name__}\n\n" + _summary(
            [name.rpartition(".")[2] for name in classes + functions]
        )
        body += "".join(f".. autofunction:: {name}\n" for name in functions)
        yield space.__name__, _page(space.__name__.replace("nessfp", "nf"), body, classes)
        for name in classes:
            yield name, _class_page(name.replace("nessfp", "nf"), name, values)
    lead = "Functions and methods return these. You need not import or build them.\n\n"
    yield "results", _page("Results", lead + _summary(list(results)), list(results))
    for name, cls in results.items():
        yield name, _class_page(cls.__name__, name, values | results)
    aliases = ".. literalinclude:: ../../nessfp/support/types.py\n   :start-at: # Formula text\n"
    yield "types", _page("Kinds of argument", "Signatures use these names.\n\n" + aliases)


def _write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    texts = {folder / f"{name}.rst": text for name, text in pages()}
    for stale in set(folder.glob("*.rst")).difference(texts):
        stale.unlink()
    for path, text in texts.items():
        if not path.exists() or path.read_text(encoding="utf-8") != text:  # Sphinx rereads what is touched
            path.write_text(text, encoding="utf-8")


def _list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "api":
        names = [*(space.__name__ for space in namespaces()), "results", "types"]
        entries = [f"reference/{name}" for name in names]
        source[0] += "\n".join(["\n## Every name\n\n```{toctree}", ":titlesonly:", *entries, "```\n"])


def _signature_as_written(
    app: Sphinx, what: str, name: str, value: Any, *rest: Any
) -> tuple[str, str] | None:
    """Keep aliases such as `Region`, which autodoc would spell out over several lines."""
    if inspect.isclass(value) and not issubclass(value, Exception):
        value = value.__init__ if name in public_values() else None
    elif what not in ("function", "method"):
        return None
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(value))).body
    except (OSError, TypeError):  # a result, or a constructor that has no source
        return "", ""
    arguments = re.sub(r"^(self|cls)\b(, /)?(, )?", "", ast.unparse(definition.args))
    returns = ast.unparse(definition.returns) if definition.returns and what != "class" else ""
    return f"({arguments})", returns.strip("'")


def _escape_mathematics(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Docstrings write |K*|² for `help`, where reStructuredText would see markup."""
    is_code = False
    for number, line in enumerate(lines):
        is_code = line.lstrip().startswith(">>>") or (is_code and bool(line.strip()))
        if not is_code:
            lines[number] = re.sub(r"(`+[^`]*`+)|(\||(?<=[PK])\*)", lambda m: m[1] or "\\" + m[2], line)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("autodoc-process-signature", _signature_as_written)
    app.connect("autodoc-process-docstring", _escape_mathematics, priority=400)
    return {"parallel_read_safe": True}
