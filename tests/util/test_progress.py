"""Progress reports: for compiles, and in a real Jupyter kernel."""

import nbclient
import nbformat
import pytest

from bicore_db.util import jit, progress
from tests.test_docs import EXAMPLES, PAGES

SLOW_LOAD = """
import time

def slowly():
    for part in range(3):
        yield from ((part, n) for n in range(150_000))
        time.sleep(0.6)

_ = bicore_db.connect().load(slowly())
"""


def test_compiles_of_our_kernels_are_reported(monkeypatch):
    def compile_in(module):
        def function():
            return 1

        function.__module__ = module
        jit.kernel(function)()

    reports = []
    monkeypatch.setattr(progress, "compile_listeners", [reports.append])
    compile_in("bicore_db.example")
    compile_in("another_library")
    assert reports == [True, False]


@pytest.mark.slow
def test_the_readme_runs_and_long_work_shows_its_progress(tmp_path):
    no_widgets = "import sys; sys.modules['ipywidgets'] = None"
    cells = [no_widgets, *EXAMPLES[PAGES[0]], SLOW_LOAD, "_ = bicore_db.connect().load([(1, 2)])"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    shown = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            shown.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, *rest)

    Client(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for output in notebook.cells[1].outputs)
    assert "[1 2] ['jam' 'tea'] 4.0" in printed
    assert any(text.startswith("Writing edges ░") for text in shown)
    (line,) = notebook.cells[-2].outputs
    assert line.data["text/plain"].startswith("Done in")
