"""The files that pipelines write, with the columns and rows that are not data."""

import bz2
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.io.coerce import as_matrix
from omiczoo.io.formats import FORMATS

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")

EXPECTED = {"a": {"g1": 1, "g2": 3, "g3": 5}, "b": {"g1": 2, "g2": 4, "g3": 6}}
CLEAN = "id\ta\tb\ng1\t1\t2\ng2\t3\t4\ng3\t5\t6\n"


def table(header, row):
    """Three rows, in which {g}, {a} and {b} stand for the id and the two samples."""
    rows = (row.format(g=f"g{i}", a=2 * i - 1, b=2 * i, sum=4 * i - 1) for i in (1, 2, 3))
    return "".join(f"{line}\n".replace("|", "\t") for line in (header, *rows))


TOOLS = {
    "HOMER peaks": table(
        "PeakID (cmd=x)|Chr|Start|End|Peak Score|Focus Ratio/Region Size|Entrez ID|GC%|"
        "t/a/ Tag Count in given bp (9.0 Total, normalization factor = 1)|b Tag Count in 400 bp",
        "{g}|chr1|1|9|7.5|0.8|123|0.4|{a}|{b}",
    ),
    "HOMER repeats": table(
        "Transcript/RepeatID (cmd=x)|Length|Copies|Annotation/Divergence|a/ FPKM|b/ FPKM",
        "{g}|900|1|0.0|{a}|{b}",
    ),
    "MaxQuant": table(
        "Protein IDs|Majority protein IDs|Peptides|Intensity|Intensity a|LFQ intensity a|"
        "LFQ intensity b|Reverse|id",
        "{g}|{g}|9|99|77|{a}|{b}||0",
    ),
    "DIA-NN": table(
        "Protein.Group|Protein.Names|N.Sequences|/raw/a.d|b", "{g}|X|4|{a}|{b}"
    ).replace("/raw/a.d", "a"),
    "DESeq2": table(
        "|baseMean|log2FoldChange|lfcSE|stat|pvalue|padj|a|b", "{g}|9|1|1|1|0|NA|{a}|{b}"
    ),
    "edgeR": table("id|a|b|logFC|logCPM|F|PValue|FDR", "{g}|{a}|{b}|1|5|9|0.1|0.2"),
    "DiffBind": table("id|Conc|Conc_wt|Fold|p.value|FDR|a|b", "{g}|7|7|1|0|0|{a}|{b}"),
    "TALON": table(
        "gene_ID|transcript_ID|annot_transcript_id|n_exons|length|a|b", "1|1{a}|{g}|3|900|{a}|{b}"
    ),
    "R's row numbers": table(",marker,a,b", "{a},{g},{a},{b}")
    .replace("\n3,", "\n2,")
    .replace("\n5,", "\n3,"),
    "GEO, long header": "!Series_summary\tx\n" * 700 + CLEAN + "!series_matrix_table_end\n",
    **{f"bzip2 -{level}": bz2.compress(CLEAN.encode(), level) for level in (1, 9)},
}


@pytest.mark.parametrize("text", TOOLS.values(), ids=TOOLS.keys())
def test_only_samples_are_read(write, text):
    assert oz.read_matrix(write(text)).values.to_dict() == EXPECTED


LEFT_OUT = {
    "padj": table("id|a|b|padj", "{g}|{a}|{b}|0.1"),
    "GC": table("id|GC|a|b", "{g}|0.4|{a}|{b}"),
    "Total": table("id|a|b|Total", "{g}|{a}|{b}|{sum}"),
    "Mean": table("id|Mean|a|b", "{g}|{a}.5|{a}|{b}"),
    "Sum": CLEAN.replace("g1", "Sum\t9\t12\ng1"),
    "TIME": CLEAN.replace("g1", "TIME\t0\t30\ng1"),
    "EWEIGHT": table("id|GWEIGHT|a|b\nEWEIGHT||1|1", "{g}|1|{a}|{b}"),
    "Reverse": TOOLS["MaxQuant"] + "REV_1\tREV_1\t1\t1\t1\t1\t1\t+\t3\n",
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_what_is_not_data_is_named(write, name):
    with pytest.warns(oz.FitWarning, match=f"'{name}'.*left out"):
        assert oz.read_matrix(write(LEFT_OUT[name])).values.to_dict() == EXPECTED


def test_a_total_that_is_no_sum_is_a_sample(write):
    path = write(table("id|a|b|Total", "{g}|{a}|{b}|90"))
    with pytest.warns(oz.FitWarning, match="--annotation"):
        assert list(oz.read_matrix(path).values) == ["a", "b", "Total"]
    assert list(oz.read_matrix(path, annotation="total").values) == ["a", "b"]


def test_samples_with_short_names_and_fold_changes_stay(write):
    names = ["S", "Tx", "ref", "B", "F", "peak", "Pvalb_1"]
    assert (
        list(oz.read_matrix(write("id\t" + "\t".join(names) + "\ng" + "\t1" * 7)).values) == names
    )
    assert oz.read_matrix(write(table("id|logFC_1h|logFC_2h", "{g}|{a}|{b}"))).values.shape == (
        3,
        2,
    )


def test_annotation_that_stops_being_numbers_far_down(write):
    rows = [f"g{i}\t{i}\t{i}\t1\n" for i in range(12_000)]
    annotation = oz.read_matrix(
        write("".join(["id\tchr\tstart\ta\n", *rows, "z\tX\t5;3\t1\n"]))
    ).annotation
    assert annotation.iloc[[0, 900, -1]].to_numpy().tolist() == [["0", 0], ["900", 900], ["X", 3]]


def test_annotation_follows_its_rows(write):
    text = (
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tdepth\ta\n"
        "g1\t1;1\t50;5\t90;20\t+;+\t57\t0,5\t1\ng2\tX\t7\t9\t-\t3\tNA\t2\n"
    )
    matrix = oz.read_matrix(write(text), annotation="depth")
    assert matrix.annotation.loc["g1"].to_dict() == {
        "width": 86,
        "chrom": "1",
        "start": 5,
        "end": 90,
        "Strand": "+;+",
        "length": 57,
        "depth": 0.5,
    }
    backwards = as_matrix(oz.Matrix(matrix.values[::-1], annotation=matrix.annotation))
    assert list(backwards.annotation["length"]) == [3, 57]
    with pytest.raises(oz.InputError, match=r"annotation.*lacks 'g2'"):
        as_matrix(oz.Matrix(matrix.values, annotation=matrix.annotation[:1]))
    moved = as_matrix(pd.DataFrame(EXPECTED), annotation=["b"])
    assert (list(moved.values), moved.annotation.to_dict()) == (["a"], {"b": EXPECTED["b"]})


def test_merged_rows_keep_the_annotation_that_they_share(write):
    text = "id\tchr\tlength\ta\nz\t1\t5\t1\nb\t2\t7\t1\nz\t1\t6\t1\n"
    annotation = oz.read_matrix(write(text), repeats="sum").annotation
    assert annotation.fillna(0).to_numpy().tolist() == [["1", 0], ["2", 7]]


@given(
    st.permutations(["gene", "sample", "value"]),
    st.permutations(range(6)),
    st.sampled_from([["x", "y"], [10, 20]]),
)
def test_a_long_matrix_in_any_order(tmp_path, columns, order, names):
    wide = pd.DataFrame(EXPECTED).set_axis(names, axis=1).rename_axis("gene")
    long = wide.melt(var_name="sample", ignore_index=False).reset_index().iloc[list(order)]
    long[sorted(columns, key="value".__eq__)].to_csv(tmp_path / "long", index=False)
    with pytest.warns(oz.FitWarning, match="long table"):
        values = oz.read_matrix(tmp_path / "long", repeats="mean").values
    assert values.to_dict() == wide.rename(columns=str).to_dict()


def test_a_long_matrix_brings_its_design_and_needs_one_measure(write):
    rows = [f"g{g},{s},{t},{g + t}.5,{g * t}.1" for g in (1, 2, 3) for s in "uv" for t in (1, 30)]
    path = write("\n".join(["gene,strain,minute,count,tpm", *rows]))
    with pytest.raises(oz.InputError, match=r"long table.*--annotation"):
        oz.read_matrix(path)
    with pytest.warns(oz.FitWarning, match="long table"):
        matrix = oz.read_matrix(path, annotation="tpm")
    assert (matrix.values.loc["g2", "v_30"], matrix.factor("minute")["v_30"]) == (32.5, "30")


def test_repeated_probes_are_not_a_long_matrix(write):
    text = "id\tspot\ta\tb\n" + "".join(f"g{i // 2}\t{i % 2}\t{i}.5\t{i}.25\n" for i in range(20))
    assert oz.read_matrix(write(text), repeats="mean").values.shape == (10, 3)


def test_a_matrix_without_ids_is_not_sent_to_repeats(write):
    with pytest.raises(oz.InputError, match="has no ids"):
        oz.read_matrix(write("a\tb\tc\n" + "1\t0\t1\n0\t0\t1\n" * 5), repeats="sum")


SINGLE = {
    "{}_quant/quant.sf": ("Name|Length|EffectiveLength|TPM|NumReads", "{g}|900|750|7.5|%s"),
    "run/{}/abundance.tsv": ("target_id|length|eff_length|est_counts|tpm", "{g}|900|750|%s|7"),
    "{}.genes.results": ("gene_id|transcript_id(s)|length|expected_count|TPM", "{g}|t|900|%s|7"),
    "{}.htseq.txt": ("__no_feature|70", "{g}|%s"),
    "{}_ReadsPerGene.out.tab": ("N_unmapped|9|9|9\nN_noFeature|9|90|9", "{g}|%s|1|1"),
    "{}.txt": ("#x\nGeneid|Chr|Start|End|Strand|Length|in.bam", "{g}|1|1|9|+|9|%s"),
}


@pytest.mark.parametrize("pattern", SINGLE)
def test_a_file_for_each_sample(tmp_path, pattern):
    (header, row), paths = SINGLE[pattern], [tmp_path / pattern.format(name) for name in "ab"]
    for name, path in zip("ab", paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(table(header, row % f"{{{name}}}"))
    (sheet := tmp_path / "samples.txt").write_text("sample\tgroup\na\tx\nb\ty\n")
    for given_as in (tmp_path, paths):
        assert oz.read_matrix(given_as, sheet).values.to_dict() == EXPECTED
    if "Geneid" not in header:
        with pytest.raises(oz.InputError, match="for one sample"):
            oz.read_matrix(paths[0])
    paths[1].write_text(paths[1].read_text().replace("g3", "g4"))
    with pytest.raises(oz.InputError, match="same ids"):
        oz.read_matrix(paths)


@pytest.mark.parametrize(
    "form", [lambda t: t.replace("\t", ","), str.upper], ids=["CSV", "capitals"]
)
@pytest.mark.parametrize("pattern", list(SINGLE)[:5:3])
def test_single_files_that_were_saved_again(write, pattern, form):
    header, row = SINGLE[pattern]
    paths = [write(form(table(header, row % f"{{{name}}}")), name) for name in "ab"]
    assert oz.read_matrix(paths).values[-3:].rename(index=str.lower).to_dict() == EXPECTED


def test_star_s_strand_is_chosen_from_the_reads(write):
    paths = [write(table("N_unmapped|9|9|9", f"{{g}}|99|0|{{{name}}}"), name) for name in "ab"]
    with pytest.warns(oz.FitWarning, match="column 4"):
        assert oz.read_matrix(paths).values.to_dict() == EXPECTED
    write(table("N_unmapped|9|9|9", "{g}|99|50|49"), "b")
    with pytest.warns(oz.FitWarning, match="differ in their strands"):
        assert (oz.read_matrix(paths).values == 99).all(axis=None)


def test_chromhmm(write, tmp_path):
    for cell, chromosome in [
        ("K562", "chr1"),
        ("K562", "chr2"),
        ("HepG2", "chr1"),
        ("HepG2", "chr2"),
    ]:
        text = f"{cell}\t{chromosome}\nH3K4me2\tCTCF\n1\t0\n2\t1\n"
        path = write(text, f"{cell}_{chromosome}_binary.txt")
    np.testing.assert_array_equal(oz.read_matrix(path).values, [[1, 0], [np.nan, 1]])
    values = oz.read_matrix(tmp_path).values
    assert (values.shape, values.loc["chr2:2", "K562_CTCF"]) == ((4, 4), 1)


def test_geo_soft(write):
    subsets = "".join(
        f"^SUBSET = GDS9_{n}\n!subset_description = drug, {n} mM\n"
        f"!subset_sample_id = GSM{n}\n!subset_type = agent\n"
        for n in (1, 2)
    )
    body = table("ID_REF|IDENTIFIER|GSM1|GSM2|GI", "{g}|Abc|{a}|{b}|77")
    data_set = f"^DATABASE = Geo\n!Database_name = GEO\n^DATASET = GDS9\n{subsets}#GSM1 = x\n"
    data_set += f"!dataset_table_begin\n{body}!dataset_table_end\n"
    family = "^SERIES = GSE9\n^PLATFORM = GPL9\n" + table("ID|VALUE", "{g}|0")
    for n, name in ((1, "a"), (2, "b")):
        family += (
            f"^SAMPLE = GSM{n}\n!Sample_characteristics_ch1 = agent: drug, {n} mM\n#VALUE = x\n"
        )
        family += "!sample_table_begin\n" + table("ID_REF|P|VALUE", f"{{g}}|0|{{{name}}}")
        family += "!sample_table_end\n"
    for text in (data_set, family):
        matrix = oz.read_matrix(write(text))
        assert matrix.values.set_axis(["a", "b"], axis=1).to_dict() == EXPECTED
        assert matrix.factor("agent").to_dict() == {"GSM1": "drug, 1 mM", "GSM2": "drug, 2 mM"}


def test_geo_characteristics_do_not_overwrite_each_other(write):
    lines = ["1\tdose: 1\tdose: 2", "1\tdose: once\tdose: daily", "2\tdose: 0\tpool"]
    text = "".join(f"!Sample_characteristics_ch{line}\n" for line in lines) + CLEAN
    assert oz.read_matrix(write(text)).samples.to_dict("list") == {
        "dose": ["1", "2"],
        "dose_2": ["once", "daily"],
        "dose_ch2": ["0", ""],
        "characteristics_ch2": ["", "pool"],
    }


def test_parquet_with_whole_numbers_for_ids(tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"cluster": [71, 72], "a": [1, 2]}).to_parquet(tmp_path / "m")
    assert oz.read_matrix(tmp_path / "m").values.to_dict() == {"a": {"71": 1, "72": 2}}


def test_anndata_s_samples_may_have_any_name(tmp_path):
    anndata = pytest.importorskip("anndata")
    frame = pd.DataFrame(EXPECTED, dtype=float).set_axis(["start", "end"], axis=1)
    anndata.AnnData(frame.T).write_h5ad(tmp_path / "m.h5ad")
    assert as_matrix(oz.read_matrix(tmp_path / "m.h5ad")).values.to_dict() == frame.to_dict()


def test_a_formula_without_a_saved_value_is_not_missing(write):
    import openpyxl

    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", "a", "b"], ["g1", None, 2], ["g2", 3, "=B3+1"]):
        book.active.append(row)
    book.active["B2"].number_format = "0.0"
    book.save(content)
    with pytest.raises(oz.InputError, match="cell C3: the formula has no saved value"):
        oz.read_matrix(write(content.getvalue()))


@pytest.mark.parametrize(
    ("text", "message"),
    [("!gaf-version: 2.2\n", "GAF.*gene sets"), ("%%MatrixMarket matrix\n1 1 1\n", "h5ad")],
)
def test_a_file_of_another_kind_is_named(write, text, message):
    with pytest.raises(oz.InputError, match=message):
        oz.read_matrix(write(text))


def test_the_manual_lists_every_format():
    manual = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| (.+?) \| (.+)$", manual, re.MULTILINE))
    for form in (form for form in FORMATS if not form.signatures):  # containers are listed apart
        assert all(f"`{heading}`" in rows[form.name] for heading in form.headings), form.name
        assert form.name in rows
