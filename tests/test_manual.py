"""Run every snippet of the manual, and every notebook."""

import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import omiczoo as oz
from omiczoo.cli import main
from tests.support import ROOT, snippets

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODELS = [oz.Effects, oz.MixL, oz.MBASIC, oz.CSIMM, oz.LogLinear]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def flags_of(name):
    options = main.get_command(click.Context(main), name).params
    return {flag for option in options for flag in option.opts + option.secondary_opts} | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_flag_that_a_page_names_exists(page):
    text, flag = page.read_text().replace("\\\n", ""), r"(?<![\w-])--[a-z][\w-]*"
    commands = main.list_commands(click.Context(main))
    for name, rest in re.findall(rf"omiczoo ({'|'.join(commands)}) ([^`\n]*)", text):
        assert set(re.findall(flag, rest)) <= flags_of(name), name
    # Of the experiments, launchers, HTSeq, deepTools and XLA.
    others = """--only --quick --replicates --nodes --ntasks-per-node --cpus-per-task --requeue
        --gpus-per-task --bind-to --additional-attr --outRawCounts --xla_gpu_deterministic_ops"""
    assert not set(re.findall(flag, text)).difference(others.split(), *map(flags_of, commands))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_models_page_gives_true_defaults_and_its_docstring_has_every_setting(model):
    defaults = {field.name: getattr(model(), field.name) for field in dataclasses.fields(model)}
    assert not [name for name in defaults if not re.search(rf"\b{name}[,:]", model.__doc__)]
    table = (ROOT / "docs" / f"{model.name}.md").read_text().split("| Setting | Default")[1]
    rows = [line.split(" | ") for line in table.split("\n\n")[0].splitlines()[2:]]
    assert rows
    for names, shown, *_ in rows:
        for name in re.findall(r"`(\w+)`", names):
            default = defaults[name]
            if shown == "none":
                assert not default, name
            elif re.fullmatch(r"`[^`]*`|[\d.]+( to \d+)?", shown):  # the others are in words
                ends = default if isinstance(default, tuple | range) else [default]
                assert shown.strip("`") == " to ".join(map(str, dict.fromkeys([ends[0], ends[-1]])))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, request):
    if any(re.search(r"oz\.dataset|omiczoo dataset", code) for _, code in snippets(page)):
        request.getfixturevalue("shared")  # a test downloads nothing
    shell = "import subprocess; subprocess.run(['bash', '-euc', {!r}], check=True)"
    script = [code if kind == "python" else shell.format(code) for kind, code in snippets(page)]
    (tmp_path / "page.py").write_text("\n".join(script))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path, request):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    if any("oz.dataset" in cell.source for cell in notebook.cells):
        request.getfixturevalue("shared")
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert_shows_results(notebook)


@pytest.mark.slow
def test_the_site_builds_with_every_command_and_argument(tmp_path):
    build = [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--spike-ins" in (tmp_path / "commands.html").read_text()
    assert "omiczoo.exon_coupling" in (tmp_path / "python.html").read_text()
    assert "pseudobulk" in (tmp_path / "searchindex.js").read_text()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_committed_with_their_figures_and_stay_small(path):
    import nbformat

    assert_shows_results(nbformat.read(path, as_version=4))
    assert path.stat().st_size < 300_000


def assert_shows_results(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("Running on" in output.get("text", "") for output in outputs)
