"""The report as a reader uses it, in Chromium, with no network."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from tests.report.pages import HOSTILE, assignments, saved
from tests.support import CASES, example

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=60_000)  # other tests share the machine
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a page's text. An error in its scripts, a dialog or a request fails the test."""
    contexts, faults = [], []

    def open_page(text, width=1300, scripts=True):
        (path := tmp_path / "report.html").write_text(text, encoding="utf-8")
        size = {"width": width, "height": 900}
        contexts.append(browser.new_context(viewport=size, java_script_enabled=scripts))
        contexts[-1].set_offline(True)
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url in path.as_uri() or faults.append(r.url[:80]))
        page.goto(path.as_uri())
        if scripts:
            expect(page.locator("body")).to_have_class("ready")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not [fault for fault in faults if not fault.startswith(("data:", "blob:"))]


def downloaded(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value.path()


@pytest.mark.parametrize("case", CASES)
def test_every_figure_is_drawn_and_fits_a_phone(case, visit):
    page = visit(saved(case).report(), width=390)
    figures = page.locator("#plots figure").all()
    assert figures
    for figure in figures:
        figure.scroll_into_view_if_needed()
        expect(figure).to_have_class("drawn")
        assert figure.locator(".trace, .hm").count()
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    picture = ElementTree.parse(downloaded(page, figures[0].get_by_text("Download SVG")))
    assert picture.findall(".//{http://www.w3.org/2000/svg}text")


@pytest.fixture(scope="module")
def hostile():
    """An analysis in which a gene, a condition and a gene set have names that are markup."""
    data, truth, _ = example("effects")
    gene = truth.abs().max(axis=1).idxmax()
    sheet = data.samples.replace(data.factor("condition").iloc[-1], f"<b>{HOSTILE}")
    counts = data.values.rename(index={gene: HOSTILE})
    changed = counts.index[(truth > 0.5).any(axis=1)]
    sets = {f"set {HOSTILE}": list(changed[:60]), "others": list(counts.index[::7])}
    return oz.analyse(counts, samples=sheet, sets=sets, clusters=3), counts


@pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")
def test_a_gene_and_its_cluster_are_reached_by_keyboard_and_text_stays_text(hostile, visit):
    analysis, counts = hostile
    page, cluster = visit(analysis.report()), analysis.fit.assignments["cluster"][HOSTILE]
    for _ in range(6):  # past the five links of the header
        page.keyboard.press("Tab")
    expect(page.get_by_label("Gene or locus")).to_be_focused()
    page.keyboard.type("ONERROR\n")
    panel = page.locator("#panel")
    expect(panel.locator("h3")).to_have_text(HOSTILE)
    expect(panel.locator(".point")).to_have_count(counts.shape[1])
    expect(panel).to_be_focused()
    effects = analysis.effects.effects.query("id == @HOSTILE")
    shown = panel.locator("table").first.locator("tbody td:nth-child(3)").all_inner_texts()
    np.testing.assert_allclose(np.array(shown, float), effects["log2_fold_change"], rtol=1e-3)

    panel.get_by_role("button", name=str(cluster), exact=True).first.press("Enter")
    expect(panel.locator("h3")).to_have_text(f"Cluster {cluster}")
    members = (analysis.fit.assignments["cluster"] == cluster).sum()
    expect(panel).to_contain_text(f"of {members}.")
    expect(panel).to_contain_text("enrich-mixl/enrichment.tsv")
    for figure in page.locator("#plots figure").all():
        figure.scroll_into_view_if_needed()
        expect(figure).to_have_class("drawn")
    assert not page.locator("main img, main b").count()

    page.get_by_label("Gene or locus").fill("no such gene")
    page.keyboard.press("Enter")
    expect(panel.locator("h3")).to_contain_text("Nothing matches")


@pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")
def test_the_findings_need_no_scripts(hostile, visit):
    found = visit(hostile[0].report(), scripts=False).locator("#found li").all_inner_texts()
    assert found == [*hostile[0].findings(), *hostile[0].warnings]


@pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")
@pytest.mark.parametrize("name", ["{long}_{at}", "{at}_{long}", "{half}_{long}_{rest}"])
def test_long_sample_names_are_cut_where_they_stay_apart(name, visit):
    data, long = example("effects")[0], "Staphylococcus_aureus_USA300_TCH1516"
    names = {
        old: name.format(long=long, at=at, half=at // 4, rest=at % 4)
        for at, old in enumerate(data.values.columns)
    }
    fit = oz.Effects().fit(data.values.rename(columns=names), samples=data.samples.rename(names))
    figure = visit(fit.report()).locator("#plots figure").last
    figure.scroll_into_view_if_needed()
    expect(figure).to_have_class("drawn")
    labels = figure.locator(".xtick text").all_text_contents()
    assert all("…" in label for label in labels)
    assert len(set(labels)) == len(names)


def test_a_selection_is_filtered_sorted_and_downloaded(visit):
    table = assignments(3000)
    view = visit(saved("loglinear")._page({"assignments": table})).locator("#table")
    view.get_by_label("Filter assignments.tsv").fill("chr1:, cluster<=30")
    for _ in range(2):
        view.get_by_role("button", name="probability").press("Enter")
    found = pd.read_csv(downloaded(view.page, view.get_by_text("Download these rows")), sep="\t")
    wanted = table[table["id"].str.startswith("chr1:") & (table["cluster"] <= 30)]
    wanted = wanted.sort_values("probability", ascending=False, ignore_index=True)
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-3)


def test_a_table_too_large_for_the_page_says_so(visit, monkeypatch):
    monkeypatch.setattr("omiczoo.report.page.DATA_BYTES", 9000)
    page = visit(saved("loglinear")._page({"assignments": assignments(5000)}))
    expect(page.locator("#table")).to_contain_text("of the 5,000 rows of assignments.tsv")
