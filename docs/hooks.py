"""For MkDocs: the README as the home page, the files that pages link to, and the reference."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import torchsep
from torchsep import cli
from torchsep.cli.methods import option_rows, summary
from torchsep.registry import METHODS

ROOT = Path(__file__).parents[1]
PACKAGES = "pipeline", "methods", "operators", "shrinkage", "solvers", "beamforming", "metrics"

_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")  # a link that leaves docs/
_LANGUAGES = {".py": "python", ".yaml": "yaml"}


def _home() -> str:
    text = re.sub(r"\]\((?!http|#)", "](../", (ROOT / "README.md").read_text("utf-8"))
    return text.replace("](../docs/", "](")


def _listing(name: str) -> str:
    path = ROOT / name
    text, language = path.read_text("utf-8"), _LANGUAGES.get(path.suffix, "text")
    return f"# {name}\n\n````{language}\n{text}````\n"


def _names(name: str) -> str:
    package, parts = import_module(name), [f"# {name}"]
    for public in package.__all__:
        value = getattr(package, public)
        if not hasattr(value, "__module__"):
            parts.append(f"## `{public}`\n\n`{value}`")
            continue
        parts.append(f"::: {value.__module__}.{public}")
        if (method := getattr(value, "name", None)) in METHODS:
            parts[-1] += "\n    options: {members: false, merge_init_into_class: false}"
            parts.append(f"The method `{method}`; see [its options](options.md#{method}).")
    return "\n\n".join(parts)


def _options() -> str:
    lines = ["# Options of the methods", "", "Pass them by keyword, or with `--set NAME=VALUE`."]
    for name, method in METHODS.items():
        lines += ["", f"## `{name}`", "", f"{summary(method)} It needs {method.needs}.", ""]
        lines += ["| Option | Default | Meaning |", "|---|---|---|"]
        for option, default, meaning in option_rows(method):
            plain = re.sub(r"([|\[\]])", r"\\\1", meaning)
            lines.append(f"| `{option}` | `{default}` | {plain} |")
    return "\n".join(lines)


def _commands() -> str:
    parts = ["# Commands"]
    for module in cli.COMMANDS:
        name = module.__name__.rpartition(".")[2]
        text = subprocess.check_output([sys.executable, "-m", "torchsep", name, "-h"], text=True)
        parts.append(f"## `{name}`\n\n```text\n{text}```")
    return "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": _home(), "reference/torchsep.md": _names(torchsep.__name__)}
    pages |= {f"reference/{name}.md": _names(f"torchsep.{name}") for name in PACKAGES}
    pages |= {"reference/options.md": _options(), "reference/commands.md": _commands()}
    written = [pages["index.md"], *(file.content_string for file in files.documentation_pages())]
    for name in {name for text in written for name in _OUTSIDE.findall(text)}:
        pages[f"source/{name}.md"] = _listing(name)
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _OUTSIDE.sub(r"](source/\1.md)", markdown)
