import base64
import gzip
import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from omiczoo.report.packing import pack
from tests.report.pages import HOSTILE, assignments, saved


def test_it_opens_on_the_verdict_escapes_text_and_stays_small():
    fit = replace(saved("loglinear"), converged=False, warnings=(HOSTILE,))
    table = assignments(100_000)
    table.loc[0, "id"] = HOSTILE
    text = fit._page({"assignments": table})
    assert text.index("did not converge") < text.index("<figure") < text.index("<script")
    assert "<img src=x" not in text + fit._repr_html_()
    assert HOSTILE in html.unescape(text)
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", text)
    assert len(text.encode()) < 5e6


def unpacked(text):
    """What `data.js` does, written again."""
    header, _, planes = gzip.decompress(base64.b64decode(text)).partition(b"\n")
    table = json.loads(header)
    shape = len(table["columns"]), 4, table["rows"]
    words = np.frombuffer(planes, np.uint8).reshape(shape).mT.copy().view("<i4")[..., 0]
    readers = {
        "whole": lambda own, _: own,
        "real": lambda own, _: (own.astype("<i8") << 32).view("<f8"),
        "text": lambda own, levels: [levels[code] for code in own],
    }
    columns = zip(table["columns"], words, strict=True)
    return pd.DataFrame({c["name"]: readers[c["kind"]](own, c["levels"]) for c, own in columns})


NUMBERS = st.floats(-1e300, 1e300, allow_subnormal=False) | st.just(np.nan)


@given(st.lists(st.tuples(st.text(), st.integers(-(10**9), 10**9), NUMBERS), min_size=1))
def test_a_packed_table_keeps_its_text_its_counts_and_four_digits(rows):
    table = pd.DataFrame(rows, columns=["text", "whole", "real"]).astype({"text": object})
    found = unpacked(pack(table, 10**6).text)
    assert found["text"].tolist() == table["text"].tolist()
    assert found["whole"].tolist() == table["whole"].tolist()
    np.testing.assert_allclose(found["real"], table["real"], rtol=2e-5)


def test_a_table_is_cut_to_its_budget():
    table = assignments(5000)
    packed = pack(table, 5000)
    assert len(packed.text) <= 5000
    assert 0 < packed.kept < packed.total == 5000
    assert unpacked(packed.text)["id"].tolist() == table["id"].head(packed.kept).tolist()
