"""The formats that tools write, and the faults that a matrix can have."""

import gzip
import os
import subprocess
import sys
import threading
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.io import limits
from omiczoo.io.checks import require_counts
from tests.io.forms import workbook

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")

CLEAN = "id\ta\tb\ng1\t1\t2\ng2\t3\t4\n"
EXPECTED = {"a": {"g1": 1, "g2": 3}, "b": {"g1": 2, "g2": 4}}
SHEET = pd.DataFrame({"sample": ["b", "a"], "group": ["y", "x"]})
LONG = CLEAN + "".join(f"h{i}\t1.5\t2\n" for i in range(400))
GCT3 = "#1.3\n2\t2\t1\t1\nid\tscore\ta\tb\ngroup\tna\tx\ty\ng1\t9\t1\t2\ng2\t9\t3\t4\n"
GEO = (
    '!Series_title\t"A 5" dish"\n\n!Sample_characteristics_ch1\t"group: x"\t"group: y"\n'
    '!series_matrix_table_begin\n"ID_REF"\t"a"\t"b"\n"g1"\t1\t2\n"g2"\t3\t4\n'
    "!series_matrix_table_end\n"
)
FORMATS = {
    "R, tabs": "a\tb\ng1\t1\t2\ng2\t3\t4\n",
    "R, spaces": '"a" "b"\n"g1" 1 2\n"g2" 3 4\n',
    "R, trailing commas": "a,b,\ng1,1,2,\ng2,3,4,\n",
    "R, csv": '"","a","b"\n"g1",1,2\n"g2",3,4\n',
    "row numbers": ",gene,a,b\n0,g1,1,2\n1,g2,3,4\n",
    "ids last": "a,b,gene\n1.0,2,g1\n3.0,4,g2\n",
    "gct 1.2": "#1.2\n2\t2\nName\tDescription\ta\tb\ng1\t7\t1\t2\ng2\t8\t3\t4\n",
    "gct 1.3": GCT3,
    "geo": GEO,
    "featureCounts": '# Program:featureCounts; Command:"featureCounts" "-a"\n'
    "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta\tb\n"
    "g1\t1\t5\t9\t+\t5\t1\t2\ng2\t1;1\t5;20\t9;30\t-;-\t16\t3\t4\n",
}


@pytest.mark.parametrize("text", FORMATS.values(), ids=FORMATS.keys())
def test_formats(write, text):
    assert oz.read_matrix(write(text)).values.to_dict() == EXPECTED


@pytest.mark.parametrize("text", [GCT3, GEO])
def test_files_that_carry_their_own_sheet(write, text):
    assert oz.read_matrix(write(text)).factor("group").to_dict() == {"a": "x", "b": "y"}


def test_multibamsummary_with_files_named_by_their_paths(write):
    text = "#'chr'\t'start'\t'end'\t'run/A.bam'\t'b.bam'\n3R\t1\t50\t1.0\t2.0\n"
    values = oz.read_matrix(write(text), SHEET).values
    assert values.to_dict() == {"a": {"3R:1-50": 1}, "b": {"3R:1-50": 2}}


@pytest.mark.parametrize("indexed", [True, False])
def test_parquet(tmp_path, indexed):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(EXPECTED).assign(Length=5)
    (frame if indexed else frame.reset_index()).to_parquet(tmp_path / "m")
    assert oz.read_matrix(tmp_path / "m").values.to_dict() == EXPECTED


def test_h5ad_and_its_layers(tmp_path):
    anndata = pytest.importorskip("anndata")
    from scipy.sparse import csr_matrix

    data = anndata.AnnData(pd.DataFrame(EXPECTED, dtype=float).T)
    data.obs["group"], data.layers["twice"] = ["x", "y"], csr_matrix(2 * data.X)
    data.write_h5ad(path := tmp_path / "m.h5ad")
    matrix = oz.read_matrix(path)
    assert matrix.values.to_dict() == EXPECTED
    assert list(matrix.factor("group")) == ["x", "y"]
    assert oz.read_matrix(f"{path}#twice").values.equals(2 * matrix.values)
    with pytest.raises(oz.InputError, match="'twice'"):
        oz.read_matrix(f"{path}#thrice")


def test_worksheets_and_names_that_became_dates(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="counts")
        SHEET.to_excel(book, sheet_name="design", index=False)
        pd.DataFrame({"a": [1]}, [pd.Timestamp("2024-09-02")]).to_excel(book, sheet_name="dated")
    assert list(oz.read_matrix(f"{path}#counts", f"{path}#design").factor("group")) == ["y", "x"]
    with pytest.warns(oz.FitWarning, match="'counts' was read"):
        oz.read_matrix(path)
    with pytest.warns(oz.FitWarning, match="SEPT2"):
        oz.read_matrix(f"{path}#dated")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[CLEAN], daemon=True).start()
    assert oz.read_matrix(pipe).values.to_dict() == EXPECTED


FAULTS = {
    "empty": ("", "is empty"),
    "header only": ("id\ta\tb\n", "no rows"),
    "text": (CLEAN.replace("3", "three"), "line 3, row 'g2', column 'a': 'three' is not a number"),
    "text far down": (LONG + "g\t1\tNAB\n", "line 404, row 'g', column 'b': 'NAB'"),
    "underscore": (LONG + "g\t1\t1_2\n", "'1_2' is not a number"),
    "short row": (LONG + "g\t1\n", "line 404.*2 cells"),
    "long row": (LONG + "g\t1\t2\t3\n", "line 404.*4 cells"),
    "no id": (LONG + "\t1\t2\n", "line 404: the row has no id"),
    "two decimal marks": (LONG + "g\t1,5\t2\n", "line 404.*decimal mark"),
    "infinity": (CLEAN.replace("4", "-Inf"), "row 'g2', column 'b'.*infinite"),
    "unnamed column": ("id\t\tb\ng1\t1\t2\n", "column 2 holds '1'"),
    "open quote": (CLEAN.replace("g1", '"g1'), "line 2.*quotation"),
    "repeated id": (CLEAN.replace("g2", "g1"), "repeated id names: 'g1'.*--repeats"),
    "repeated sample": (CLEAN.replace("b", "a"), "repeated sample names: 'a'"),
    "no numbers": ("id\tnote\ng1\tkinase\n", "no columns of numbers"),
    "cut gzip": (gzip.compress(LONG.encode())[:-30], "cut short"),
    "cut workbook": (workbook(CLEAN)[:-200], "cut short"),
    "binary": (b"BAM\x01\x10\0\0\0@HD", "binary"),
    "rds": (gzip.compress(b"X\n\0\0\0\3"), "R data"),
    "old excel": (b"\xd0\xcf\x11\xe0", "xlsx"),
    "web page": ("<!DOCTYPE html>\n<p>Not found</p>\n", "web page"),
}


@pytest.mark.parametrize(("content", "message"), FAULTS.values(), ids=FAULTS.keys())
def test_faults_name_the_file_and_the_cause(write, content, message):
    with pytest.raises(oz.InputError, match=rf"data\.tsv.*({message})"):
        oz.read_matrix(write(content))


def test_paths_that_are_not_files(tmp_path):
    for path, message in [(tmp_path / "no", "no such file"), (tmp_path, "folder"), (3, "path")]:
        with pytest.raises(oz.InputError, match=message):
            oz.read_matrix(path)


DOUBTS = {
    "text column": ("id\tfamily\ta\tb\ng1\tkinase\t1\t2\ng2\tNA\t3\t4\n", "'family'"),
    "htseq": (CLEAN + "__no_feature\t9\t9\n", "__no_feature"),
    "total": (CLEAN + "Total\t4\t6\n", "'Total'"),
    "gct size": (FORMATS["gct 1.2"].replace("2\t2", "50\t2", 1), "has 50 rows, but it has 2"),
    "transposed": (CLEAN.replace("id", "Sample"), "transposed"),
}


@pytest.mark.parametrize(("text", "message"), DOUBTS.values(), ids=DOUBTS.keys())
def test_what_is_left_out_or_doubtful_is_said(write, text, message):
    with pytest.warns(oz.FitWarning, match=message):
        assert oz.read_matrix(write(text)).values.to_dict() == EXPECTED


def test_a_lost_header_or_id_column_is_noticed(write):
    with pytest.warns(oz.FitWarning, match="add a header"):
        oz.read_matrix(write("gene0\t0.5\t1.5\ng1\t1\t2\n"))
    with pytest.warns(oz.FitWarning, match="taken as ids"):
        oz.read_matrix(write("a\tb\n0.5\t1\n2\t3\n"))
    with pytest.raises(oz.InputError, match="'a' is a sample"):
        oz.read_matrix(write("a\tb\n0.5\t1\n2\t3\n"), SHEET)


@pytest.mark.parametrize(
    ("how", "expected"),
    [("sum", {"g1": 4}), ("mean", {"g1": 2}), ("number", {"g1": 1, "g1#2": 3})],
)
def test_repeats(write, how, expected):
    path = write(CLEAN.replace("g2", "g1"))
    assert oz.read_matrix(path, repeats=how).values["a"].to_dict() == expected


def test_transposed(write):
    path = write("sample\tg1\tg2\na\t1\t3\nb\t2\t4\n")
    with pytest.raises(oz.InputError, match="transposed"):
        oz.read_matrix(path, SHEET)
    assert oz.read_matrix(path, SHEET, transpose=True).values.to_dict() == EXPECTED


def test_a_sample_may_bear_the_name_of_an_annotation(write):
    sheet = pd.DataFrame({"sample": ["start", "end"]})
    assert oz.read_matrix(write("id\tstart\tend\ng\t1\t2\n"), sheet).values.shape == (1, 2)


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("sample\tgroup\na\tx\nc\ty\n", "missing from .*sheet: 'b'. It has 'c'"),
        ("sample\tgroup\na\tx\nb\tx\nb\ty\n", "repeated sample names: 'b'"),
        ("array\tgroup\nc\tx\nd\ty\n", "no column 'sample'"),
        ("sample\tgroup\na\tx\n\ty\n", "line 3: the sample has no name"),
        ("sample\tgroup\na\tx\nb\n", "'group' is empty for 'b'"),
        ("sample\tkind\na\tx\nb\ty\n", "no column 'group'.*'kind'"),
    ],
)
def test_faults_of_a_sheet(write, sheet, message):
    with pytest.raises(oz.InputError, match=message):
        oz.read_matrix(write(CLEAN), write(sheet, "sheet")).factor("group")


def test_doubts_about_a_sheet(write):
    with pytest.warns(oz.FitWarning, match="no column for 'c'"):
        matrix = oz.read_matrix(write(CLEAN), write("sample,group\nc,z\nb,WT\na,wt\n", "sheet"))
    with pytest.warns(oz.FitWarning, match="both 'WT' and 'wt'"):
        assert list(matrix.factor("group").index) == ["b", "a"]


def test_controls_are_matched_by_name(write):
    control = write("id\tB\ta\ng2\t40\t30\ng1\t20\t10\n", "control")
    matrix = oz.read_matrix(write(CLEAN), control=control)
    assert matrix.control.equals(10 * matrix.values)
    with pytest.raises(oz.InputError, match=r"totals lacks rows.*'g2'"):
        oz.read_matrix(write(CLEAN), totals=write("id\ta\tb\ng1\t1\t2\n", "totals"))


@pytest.mark.parametrize(
    "unit", ["bytes", "characters on one line", "lines", "rows", "columns", "values"]
)
def test_limits(write, monkeypatch, unit):
    monkeypatch.setitem(limits.LIMITS, unit, 2)
    with pytest.raises(oz.InputError, match=f"more than 2 {unit}"):
        oz.read_matrix(write(LONG))


def test_limits_apply_to_what_a_file_unpacks_to(write, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes of unpacked workbook", 6000)
    with pytest.raises(oz.InputError, match="unpacked workbook"):
        oz.read_matrix(write(workbook(CLEAN)))
    monkeypatch.setitem(limits.LIMITS, "bytes", 2000)
    with pytest.raises(oz.InputError, match="2,000 bytes"):
        oz.read_matrix(write(gzip.compress(LONG.encode())))


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (2.5, "fractional"), (1e20, "large")]
)
def test_counts_must_be_counts(value, fault):
    frame = pd.DataFrame({"a": [np.nan, 1], "b": [0, value]}, ["g1", "g2"])
    require_counts(frame[["a"]], "file")
    with pytest.raises(oz.InputError, match=f"file, row 'g2', column 'b'.*{fault}"):
        require_counts(frame, "file")


def test_reading_does_not_import_jax(write):
    code = "import sys, omiczoo as oz; oz.read_matrix(sys.argv[1]); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, write(CLEAN)]).returncode == 0


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("GSE42872_series_matrix.txt", (200, 6), "7892501"),
        ("featureCounts.txt", (200, 6), "U2"),
        ("leukemia_200.gct", (200, 48), "AFFX-MurIL2_at"),
        ("leukemia_header_untouched.gct", (200, 48), "AFFX-MurIL2_at"),
        ("multiBamSummary_outRawCounts.tsv", (9, 2), "3R:1-50"),
        ("r_write_table_short_header.csv", (200, 12), "ENSMUSG00000000001"),
    ],
)
def test_real_files(shared, name, shape, first):
    cut = name.startswith(("GSE", "leukemia_header"))
    with pytest.warns(oz.FitWarning, match="but it has 200") if cut else nullcontext():
        values = oz.read_matrix(shared / "data/formats" / name, repeats="number").values
    assert (values.shape, values.index[0]) == (shape, first)
