"""An MkDocs hook that gives each algorithm's API entry its defaults, in place of its methods."""

import dataclasses
import re
import textwrap
from typing import Any

from mkdocs.structure.pages import Page

import jaxgde


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if not page.file.src_uri.startswith("reference/algorithms/"):
        return markdown
    return re.sub(r"^::: jaxgde\.(\w+)$", _entry, markdown, flags=re.MULTILINE)


def _entry(match: re.Match[str]) -> str:
    fields = dataclasses.fields(getattr(jaxgde, match[1]))
    defaults = [f"{each.name}={_shown(each.default)}" for each in fields if each.name[0] != "_"]
    call = textwrap.fill(f"{match[1]}({', '.join(defaults)})", 92, subsequent_indent="    ")
    options = "    options: { members: false, merge_init_into_class: false }"
    return f"{match[0]}\n{options}\n\n**Defaults:**\n\n```python\n{call}\n```\n"


def _shown(default: object) -> str:
    if isinstance(default, jaxgde.Algorithm):
        return f"{type(default).__name__}()"
    return repr(default).replace("'", '"')
