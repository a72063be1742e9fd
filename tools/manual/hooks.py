"""MkDocs hooks: the README as the home page, the notebook with its outputs, and the references from the source."""

import importlib
import re
import tempfile
from pathlib import Path

import click
import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from nbclient import NotebookClient
from nbconvert import MarkdownExporter
from traitlets.config import Config

from indexsvc import search
from indexsvc_cli.main import cli

ROOT = Path(__file__).parents[2]
_NOTEBOOK = "notebook.ipynb"
_PROTO = "proto/indexsvc/v1/index.proto"
_CELL_SECONDS = 600  # The first cells compile and simulate, if the cache is empty.
_HELP_COLUMNS = 80


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages and files that docs/ does not hold."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    added: dict[str, str | bytes] = {
        "index.md": readme.replace("](docs/", "]("),
        "index.proto": (ROOT / _PROTO).read_bytes(),
        **_run_notebook(Path(config.docs_dir) / _NOTEBOOK),
    }
    for name, content in added.items():
        files.append(File.generated(config, name, content=content, inclusion=InclusionLevel.INCLUDED))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Fill in the two references, and point links at the site's own copies."""
    match page.file.src_uri:
        case "commands.md":
            return markdown + _commands()
        case "reference.md":
            return re.sub(r"^## `([\w.]+)`\n\n.*\n", lambda found: found[0] + _names(found[1]), markdown, flags=re.M)
        case "notebook.md":
            return f"{markdown}\n\n[Download this notebook]({_NOTEBOOK})\n"
    return markdown.replace(f"](../{_PROTO})", "](index.proto)").replace(f"]({_NOTEBOOK})", "](notebook.md)")


def _run_notebook(path: Path) -> dict[str, str | bytes]:
    """The notebook's page and its pictures, by their names. An error in a cell ends the build."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        no_ports = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, timeout=_CELL_SECONDS, config=no_ports).execute(cwd=folder)
    page, resources = MarkdownExporter().from_notebook_node(notebook, {"output_files_dir": "notebook"})
    return {"notebook.md": page, **resources["outputs"]}


def _commands() -> str:
    """A section for each command, with its --help."""
    program = click.Context(cli, info_name="indexsvc", terminal_width=_HELP_COLUMNS, **cli.context_settings)
    sections = [f"\n```text\n{program.get_help()}\n```\n"]
    for name in cli.list_commands(program):
        command = cli.get_command(program, name)
        assert command is not None
        sections.append(f"\n## {name}\n\n```text\n{click.Context(command, program, name).get_help()}\n```\n")
    return "".join(sections)


def _names(package: str) -> str:
    """Ask mkdocstrings for each name that a package exports. The client's names from `search` are shown only there."""
    names = importlib.import_module(package).__all__
    elsewhere = search.__all__ if package == "indexsvc_client" else []
    return "".join(f"\n::: {package}.{name}\n" for name in names if name not in elsewhere)
