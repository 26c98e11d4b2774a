"""What lets the pages stay plain Markdown, which reads well in the repository too.

The lists of index.md become the navigation, and the README takes its place as the home page.
"""

import re
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

_TITLED_BLOCK = re.compile(r'^```(\w+) title="(.+)"$', re.MULTILINE)
_ENTRY = re.compile(r"^- \[(.+?)\]\((.+?)\)", re.MULTILINE)


def _navigation(contents: str) -> str:
    trees = []
    for section in contents.split("\n## ")[1:]:
        entries = [f"{title} <{page}>" for title, page in _ENTRY.findall(section)]
        options = [":hidden:", f":caption: {section.splitlines()[0]}"]
        trees.append("\n".join(["```{toctree}", *options, *entries, "```"]))
    return "\n\n".join(trees)


def _adapt(app: Sphinx, name: str, source: list[str]) -> None:
    text = source[0]
    if name == app.config.root_doc:
        app.env.note_dependency(readme := Path(app.srcdir).parent / "README.md")
        home = re.sub(r"\]\((?!https?:|#)", "](../", readme.read_text(encoding="utf-8"))
        text = f"{home.replace('](../docs/', '](')}\n\n{_navigation(text)}\n"
    text = text.replace("](../README.md", "](index.md")
    source[0] = _TITLED_BLOCK.sub(r"```{code-block} \1\n:caption: \2\n", text)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _adapt)
    app.add_lexer("csv", TextLexer)
