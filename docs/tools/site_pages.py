"""Add to the Markdown pages what only the site can show: its navigation, and the gallery's scripts."""

import re

from sphinx.application import Sphinx

_SECTION = re.compile(r"^## (.+)\n((?:(?!## ).*\n)*)", flags=re.M)
_LISTED_PAGE = re.compile(r"^- \[(.+?)\]\(([\w-]+)\.md\)", flags=re.M)
_SCRIPT = re.compile(r"^Script: \[.+\]\((\.\./examples/(\w+\.py))\)$", flags=re.M)


def with_navigation(index: str) -> str:
    """Each section of the front page that lists pages becomes a group of the sidebar."""
    for heading, body in _SECTION.findall(index):
        if entries := [f"{title} <{page}>" for title, page in _LISTED_PAGE.findall(body)]:
            index += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {heading}", *entries, "```\n"])
    return index


def with_scripts(gallery: str) -> str:
    """Each link to a script becomes the script itself, folded."""
    folded = r"<details><summary>The script, <code>examples/\2</code></summary>"
    return _SCRIPT.sub(folded + r"\n\n```{literalinclude} \1\n```\n\n</details>", gallery)


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if addition := {"index": with_navigation, "gallery": with_scripts}.get(page):
        source[0] = addition(source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _complete)
    return {"parallel_read_safe": True}
