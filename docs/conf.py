"""Sphinx configuration: `sphinx-build --conf-dir docs . .cache/site`.

The source directory is the repository root, so relative links also work in a checkout.
"""

import inspect
import re
from pathlib import Path
from typing import Any

import click
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

from secuer.cli import command_group

project = html_title = "secuer"
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "config/README.md", "results/published/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
default_role = "code"
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True  # keeps the last underscore of names such as labels_
toc_object_entries_show_parents = "hide"


def _append_toctrees(app: Sphinx, document_name: str, source: list[str]) -> None:
    """Add one navigation section for each row of the README's table of pages."""
    if document_name != root_doc:
        return
    table = source[0].rpartition("## Manual")[2]
    for caption, links in re.findall(r"^\| (.+?) \| (\[.*)", table, re.MULTILINE):
        pages = "\n".join(re.findall(r"\(([\w/-]+)\.md\)", links))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _insert_help(app: Sphinx, document_name: str, source: list[str]) -> None:
    """Replace the placeholder comment in `source` with each subcommand's `--help` output."""
    settings = command_group.context_settings | {"terminal_width": 84}
    parent = click.Context(command_group, info_name="secuer", **settings)
    sections = []
    for name, subcommand in command_group.commands.items():
        context = click.Context(subcommand, parent, name, **subcommand.context_settings)
        sections.append(f"### {name}\n\n```text\n{context.get_help()}\n```\n")
    source[0] = source[0].replace("<!-- each command's help -->", "\n".join(sections))


def _omit_module_docstring(app: Sphinx, object_type: str, *arguments: Any) -> None:
    """Omit module docstrings, which address developers."""
    if object_type == "module":
        arguments[-1].clear()


def _is_external_method(app: Sphinx, scope: str, name: str, member: Any, *_: Any) -> bool | None:
    """Return True to skip a method inherited from another library, or None for the default."""
    module_name = getattr(member, "__module__", None) or ""
    return True if inspect.isroutine(member) and not module_name.startswith("secuer") else None


def _write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        page = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
        Path(app.outdir, "index.html").write_text(page, "utf-8")


def setup(app: Sphinx) -> None:
    """Register the CSV lexer and the event handlers."""
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _append_toctrees)
    app.connect("source-read", _insert_help)
    app.connect("autodoc-process-docstring", _omit_module_docstring)
    app.connect("autodoc-skip-member", _is_external_method)
    app.connect("build-finished", _write_index)
