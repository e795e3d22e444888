"""An MkDocs hook that makes a page of each notebook from its stored outputs. It runs no cell."""

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each notebook's page, its pictures, and the notebook itself for download."""
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        made = {path.name: path.read_bytes()}
        made[f"{path.stem}.md"] = "\n\n".join(_paragraphs(path, made)).encode()
        for name, content in made.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _paragraphs(path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """Yield a notebook as Markdown, and add its pictures to `pictures`."""
    for number, cell in enumerate(json.loads(path.read_bytes())["cells"]):
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source
        else:
            yield f"```python\n{source.removeprefix('%matplotlib inline').strip()}\n```"
            yield from _outputs(cell["outputs"], f"{path.stem}-{number}", pictures)
        if number == 0:
            yield f"[Download this notebook]({path.name}){{ .md-button download }}"


def _outputs(outputs: list[dict[str, Any]], stem: str, pictures: dict[str, bytes]) -> Iterator[str]:
    if printed := "".join("".join(each["text"]) for each in outputs if "text" in each):
        yield _text(printed)
    for number, data in enumerate(each["data"] for each in outputs if "data" in each):
        if "image/png" in data:
            name = f"{stem}-{number}.png"
            pictures[name] = base64.b64decode("".join(data["image/png"]))
            yield f"![The figure that the code above draws]({name})"
        elif "text/html" in data:
            # The theme styles only tables that have no class.
            html = re.sub(r"<table[^>]*>", "<table>", "".join(data["text/html"]))
            html = re.sub(r"<style scoped>.*?</style>", "", html, flags=re.DOTALL)
            yield f'<div class="notebook-output">\n{html}\n</div>'
        else:
            yield _text("".join(data["text/plain"]))


def _text(output: str) -> str:
    return f'```text title="Output"\n{output.rstrip()}\n```'
