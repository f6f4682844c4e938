"""Run the vignettes, and write Markdown with figures, and HTML: `build.py [folder]`."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import jupytext
from nbconvert import HTMLExporter, MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor
from nbconvert.writers import FilesWriter
from traitlets.config import Config

HERE = Path(__file__).parent
os.environ["TQDM_DISABLE"] = "1"
# The kernel is this Python, whether or not its environment is active.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def build(source: Path, folder: Path) -> None:
    notebook = jupytext.read(source)
    with tempfile.TemporaryDirectory() as sockets:
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{sockets}/kernel"}})
        ExecutePreprocessor(timeout=600, kernel_name="python3", config=config).preprocess(notebook)
    for cell in notebook.cells:
        stray = [output for output in cell.get("outputs", []) if output.get("name") == "stderr"]
        for output in stray:
            cell.outputs.remove(output)
            if not output.text.startswith("mnpbridge: compiling") or "Warning" in output.text:
                sys.exit(f"{source.name} wrote to stderr:\n{output.text}")
    figures = f"figures/{source.stem}"
    shutil.rmtree(folder / figures, ignore_errors=True)
    for exporter, target in ((MarkdownExporter(), folder), (HTMLExporter(), folder / "html")):
        resources = {"output_files_dir": figures, "metadata": {"name": source.stem}}
        page, resources = exporter.from_notebook_node(notebook, resources)
        FilesWriter(build_directory=str(target)).write(page, resources, source.stem)
    print(f"Wrote {source.stem}.md")


if __name__ == "__main__":
    for path in sorted(HERE.glob("[0-9]*.py")):
        build(path, Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
