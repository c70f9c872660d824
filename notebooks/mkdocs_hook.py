"""Makes a page of the manual of each notebook. With RUN_NOTEBOOKS=1, it has the outputs."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

_CELL_SECONDS = 600  # only a cell that hangs takes this long, even on a busy machine
_WIDE = "---\nhide: [toc]\n---\n"  # which leaves room for whole lines of code


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        if os.environ.get("RUN_NOTEBOOKS") == "1":
            _run(notebook, path.name)
            text, pictures = _with_outputs(notebook, path.stem)
        else:
            prose = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
            text, pictures = "\n\n".join([*prose, "`make docs` adds the code and its outputs."]), {}
        text = text.replace("](../docs/", "](../") + f"\n\n[Download this notebook]({path.name})\n"
        made = {f"{path.stem}.md": _WIDE + text, path.name: path.read_bytes(), **pictures}
        for name, content in made.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _run(notebook: nbformat.NotebookNode, name: str) -> None:
    """Run a notebook in an empty folder. It must draw a picture, and must not warn."""
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError

    with tempfile.TemporaryDirectory() as folder:
        environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
        client = NotebookClient(notebook, timeout=_CELL_SECONDS, startup_timeout=_CELL_SECONDS)
        try:
            client.execute(cwd=folder, env=environment | {"IPYTHONDIR": f"{folder}/.ipython"})
        except CellExecutionError as error:
            raise PluginError(f"{name} failed: {error}") from None
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    for output in outputs:
        if output.get("name") == "stderr" and "warning" in output.text.lower():
            raise PluginError(f"{name} warned: {output.text}")
    if not any("image/png" in output.get("data", {}) for output in outputs):
        raise PluginError(f"{name} drew no picture")


def _with_outputs(notebook: nbformat.NotebookNode, stem: str) -> tuple[str, dict[str, bytes]]:
    """A notebook as Markdown, and its pictures by their paths."""
    from nbconvert import MarkdownExporter

    text, found = MarkdownExporter().from_notebook_node(notebook, {"output_files_dir": stem})
    # The theme styles only the tables that have no class.
    return text.replace('<table border="1" class="dataframe">', "<table>"), found["outputs"]
