import contextlib
import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.io.cells import is_unrecorded
from omiczoo.io.genes.clusterings import as_clustering
from omiczoo.io.write import write_matrix, write_tsv

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.validation.errors.FitWarning")

AWKWARD = ["NA", "007", "1e5", "=1+1", "'=a", "-1", "'-1", "@x", "#1", "# a", 'a"b', "a,b", "a\tb"]
names = st.sampled_from(AWKWARD) | st.text("ab1 .,;'\"=+-@#é表", min_size=1).filter(
    lambda name: name == name.strip()
)
numbers = st.floats(allow_infinity=False) | st.integers(0, 10**6)


@st.composite
def matrices(draw):
    ids = draw(st.lists(names, min_size=1, max_size=6, unique=True))
    samples = draw(st.lists(names, min_size=1, max_size=4, unique=True))
    return pd.DataFrame([[draw(numbers) for _ in samples] for _ in ids], ids, samples, dtype=float)


@settings(max_examples=100)
@given(matrices(), st.sampled_from(["m.tsv", "m.tsv.gz"]), st.sampled_from([0, 300]))
def test_matrices(tmp_path, frame, name, padding):
    frame = pd.concat([pd.DataFrame(1.0, [f"g{i}" for i in range(padding)], frame.columns), frame])
    write_matrix(frame, tmp_path / name)
    values = oz.read_matrix(tmp_path / name).values
    assert (list(values.index), list(values.columns)) == (list(frame.index), list(frame.columns))
    np.testing.assert_array_equal(values, frame)


levels = names.filter(lambda name: not is_unrecorded(name))


@given(st.dictionaries(st.tuples(levels, levels), st.integers(0, 10**9), min_size=1, max_size=3))
def test_tables(tmp_path, cells):
    rows = [[*levels, count] for levels, count in cells.items()]
    write_tsv(pd.DataFrame(rows, columns=["=a", "b", "count"]), tmp_path / "t.tsv")
    table = oz.read_table(tmp_path / "t.tsv")
    assert (table.factors, table.cells.to_numpy().tolist()) == (["=a", "b"], rows)


@given(st.lists(names, min_size=1, unique=True))
@example(AWKWARD)
def test_assignments(tmp_path, ids):
    write_tsv(pd.DataFrame({"id": ids, "cluster": 1}), tmp_path / "assignments.tsv")
    assert list(as_clustering(tmp_path).index) == ids


@settings(max_examples=200)
@given(st.text('\t\t\n\n,; "#a1.-', max_size=40).map(str.encode) | st.binary(max_size=20))
def test_any_file_is_read_or_refused_cleanly(write, content):
    with contextlib.suppress(oz.InputError):
        assert not np.isinf(oz.read_matrix(write(content)).values.to_numpy()).any()
    with contextlib.suppress(oz.InputError):
        assert oz.read_table(write(content)).total >= 0


def test_formulas_are_neutralised_and_numbers_are_not(tmp_path):
    text = ["=SUM(A1)", "+x", "-2+3", "@a", " =b", "-1.5", "plain"]
    frame = pd.DataFrame({"=h": text, "level": pd.Categorical(text), "n": -1.5})
    write_tsv(frame, tmp_path / "t.tsv")
    header, *rows = csv.reader((tmp_path / "t.tsv").read_text().splitlines(), delimiter="\t")
    safe = [f"'{cell}" for cell in text[:5]] + text[5:]
    assert (header[0], rows) == ("'=h", [[cell, cell, "-1.5"] for cell in safe])
    assert list(frame["=h"]) == text


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "t.tsv").write_text("old")
    with pytest.raises(UnicodeError):
        write_tsv(pd.DataFrame({"a": ["fine", "\ud800"]}, dtype=object), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
