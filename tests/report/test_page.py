import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.results.netcdf import FORMAT
from tests.support import CASES, SAVED

HOSTILE = "<img src=x onerror=alert(1)></script>$\\frac{$"


def saved(case):
    return oz.load(SAVED / f"format{FORMAT}" / case)


def assignments(rows):
    rng = np.random.default_rng(0)
    ids = [f"chr{c}:{s}-{s + 400}" for c, s in rng.integers(1, [23, 10**8], (rows, 2))]
    return pd.DataFrame(
        {"id": ids, "cluster": rng.integers(1, 101, rows), "probability": rng.random(rows)}
    )


def test_it_opens_on_the_verdict_escapes_text_and_stays_small():
    fit = replace(saved("loglinear"), converged=False, warnings=(HOSTILE,))
    table = assignments(100_000)
    table.loc[0, "id"] = HOSTILE
    text = fit._page({"assignments": table})
    assert text.index("did not converge") < text.index("<figure")
    assert "<img src=x" not in text + fit._repr_html_()
    assert html.unescape(text).count(HOSTILE) == 2
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", text)
    assert len(text.encode()) < 10e6
    assert "holds only the first" not in text


def test_a_table_too_large_for_the_page_is_cut_and_says_so(monkeypatch):
    monkeypatch.setattr("omiczoo.report.page.TABLE_BYTES", 5000)
    assert "holds only the first" in saved("loglinear")._page({"assignments": assignments(5000)})


# Waits for the table, searches it as a person would, and leaves what it saw in the title.
PROBE = """<script>
const timer = setInterval(() => {
  const box = document.getElementById("search"), rows = document.getElementById("rows");
  if (box.disabled) return;
  clearInterval(timer);
  const first = () => rows.tBodies[0].rows[0]?.cells[0].textContent;
  const type = (text) => {
    box.value = text;
    box.dispatchEvent(new Event("input"));
    return first();
  };
  const seen = {found: type(WANTED), nonsense: type("no such row") ?? null};
  type("");
  seen.overflow = document.documentElement.scrollWidth > document.documentElement.clientWidth;
  seen.pictures = [...document.images].filter((image) => image.naturalWidth > 0).length;
  document.title = JSON.stringify(seen);
}, 20);
</script>"""


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_report_works_in_a_browser_wide_and_narrow(case, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium on the PATH")
    fit = saved(case)
    tables = fit.tables()
    main = next(iter(tables.values()))
    main.iloc[-1, 0] = HOSTILE
    probe = PROBE.replace("WANTED", json.dumps("ONERROR"))
    (tmp_path / "report.html").write_text(fit._page(tables) + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --virtual-time-budget=20000 --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    for width in (1300, 390):
        place = [f"--user-data-dir={tmp_path / 'profile'}", f"--window-size={width},900"]
        offline = "--host-resolver-rules=MAP * ~NOTFOUND"
        command = [browser, *flags.split(), *place, offline, (tmp_path / "report.html").as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        seen = json.loads(html.unescape(re.search(r"<title>(.*?)</title>", dom)[1]))
        pictures = len(fit.plots())
        assert seen == {"found": HOSTILE, "nonsense": None, "overflow": False, "pictures": pictures}
