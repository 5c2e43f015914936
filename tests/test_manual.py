"""The manual's code blocks and its notebook run, and what it names exists.

A page's blocks run in order in one process, in a folder that has a copy of examples/. The line
`<!-- not run: REASON -->` before a block exempts it, if `NOT_RUN` allows that.
"""

import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
NOTEBOOK = ROOT / "examples" / "algorithm_1.ipynb"
MODULES = ("", ".learning", ".plots", ".policies", ".problems", ".reference", ".report")

NOT_RUN = {
    "README.md": ["it installs packages, and starts these tests"],
    "engines.md": ["it needs a second machine"],
    "index.md": ["it installs packages"],
    "simulators.md": ["it needs a Slurm cluster"],
}
_FENCED = re.compile(
    r"^(?:<!-- not run: ([^\n]+) -->\n)?```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE
)


class Block(NamedTuple):
    exemption: str
    language: str
    code: str


def blocks(page):
    return [Block(*found) for found in _FENCED.findall(PAGES[page].read_text("utf-8"))]


def runnable(page):
    """A block of text is output or a diagram."""
    return [block for block in blocks(page) if not block.exemption and block.language != "text"]


def environment():
    """With this environment's `jaxocba` first on the path."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path}


def quick_environment():
    """The examples are small, so compiling them takes longer than running them unoptimised."""
    return environment() | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


@pytest.mark.parametrize("page", PAGES)
def test_no_block_escapes_the_tests(page):
    fences = re.findall(r"^[ \t>]*(?:```|~~~)", PAGES[page].read_text("utf-8"), re.MULTILINE)
    assert len(fences) == 2 * len(blocks(page)), "a block is indented, or has no language"
    assert {block.language for block in blocks(page)} <= {"python", "sh", "text"}
    assert [block.exemption for block in blocks(page) if block.exemption] == NOT_RUN.get(page, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if runnable(page) and page != "tutorial.md"],  # see test_tutorial
)
def test_the_blocks_run(page, tmp_path):
    script = ["import subprocess"]
    for block in runnable(page):
        if block.language == "python":
            script.append(block.code)
            continue
        for program in ["sh", *re.findall(r"\bRscript\b", block.code)]:
            if shutil.which(program) is None:
                pytest.skip(f"needs {program}")
        script.append(f"subprocess.run(['sh', '-ec', {block.code!r}], check=True)")
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("run"))
    (tmp_path / "page.py").write_text("\n".join(script), "utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, env=quick_environment(), check=True)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    nbclient = pytest.importorskip("nbclient")
    nbformat = pytest.importorskip("nbformat")

    notebook = nbformat.read(NOTEBOOK, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells), "commit the notebook without its outputs"
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}})
    client.execute(env=quick_environment())
    outputs = [output for cell in cells for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.parametrize("suffix", MODULES)
def test_the_api_page_lists_the_public_names(suffix):
    module = importlib.import_module(f"jaxocba{suffix}")
    section = PAGES["api.md"].read_text("utf-8").split(f"## `{module.__name__}`\n")[1]
    first_column = re.findall(r"^\| (`.*?) \|", section.split("\n## ")[0], re.MULTILINE)
    public = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert set(re.findall(r"`(\w+)`", " ".join(first_column))) == public


@pytest.mark.parametrize("page", PAGES)
def test_the_files_and_experiments_that_a_page_names_exist(page):
    text = PAGES[page].read_text("utf-8")
    for path in re.findall(r"`((?:jaxocba|examples|experiments|tests|docs)/[\w/.]*)`", text):
        assert (ROOT / path).exists(), path
    if page == "contributing.md":  # whose paths are within the package, or else the repository
        for path in set(re.findall(r"`([\w/]+(?:/|/\w+\.py))`", text)) - {"site/"}:
            assert (ROOT / "jaxocba" / path).exists() or (ROOT / path).exists(), path
    for name, section in re.findall(r"python -m experiments\.(\w+)(?: --only (\w+))?", text):
        script = ROOT / "experiments" / name
        script = script / "__main__.py" if script.is_dir() else script.with_suffix(".py")
        assert section in script.read_text("utf-8"), (name, section)
    if page == "validation.md":
        for name in re.findall(r"`([\w*]+\.csv)`", text):
            assert any((ROOT / "figures").glob(name)), name


def test_the_readme_links_to_every_page_and_to_no_missing_file():
    links = set(re.findall(r"\]\(([\w/.]+)(?:#[\w-]+)?\)", PAGES["README.md"].read_text("utf-8")))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert links >= {f"docs/{page}" for page in PAGES if page not in ("README.md", "index.md")}
