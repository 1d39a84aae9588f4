"""Runs the code blocks of a Markdown page in order, in the current folder.

``python -m tests.docs_runner`` runs every page, or those that it is given, and rewrites the outputs
and plots that they show.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from tests.helpers import ROOT

PAGES = sorted((ROOT / "docs").glob("*.md"))
SAMPLING = ("tutorial", "getting-started", "libraries")
TUTORIALS = [page for page in PAGES if page.name.startswith(SAMPLING)]
"""They sample, so their digits differ between machines."""
BLOCK = re.compile(r"^```(python|sh|text)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def run_page(page, images=Path(), names=None):
    """Give the page with each text block replaced by what the code before it printed."""
    names, printed, figures = {} if names is None else names, [""], []
    Path("examples").symlink_to(ROOT / "examples")

    def run(match):
        kind, code = match.groups()
        if kind == "text":
            return f"```text\n{printed[-1]}```"
        if kind == "sh":
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            environment = {**os.environ, "PATH": path}
            printed.append(subprocess.check_output(["sh", "-ec", code], env=environment, text=True))
            return match.group()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), names)
        printed.append(output.getvalue())
        for number in plt.get_fignums():
            figures.append(images / f"{page.stem}-{len(figures) + 1}.png")
            plt.figure(number).savefig(figures[-1], dpi=100)
        plt.close("all")
        return match.group()

    return BLOCK.sub(run, page.read_text())


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if BLOCK.search(page.read_text()):
                page.write_text(run_page(page, ROOT / "docs" / "images"))
