"""The quirks of what the field's tools write, each on an input that is built here."""

import gzip
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import omiczoo as oz
from omiczoo.io import checks
from omiczoo.io.genes.sets import as_gene_sets
from omiczoo.io.genome.reads import read_alignments
from omiczoo.io.limits import LIMITS
from omiczoo.mbasic.coordinates import find_coordinates
from tests.support import ROOT, invoke

pytestmark = pytest.mark.filterwarnings("error::omiczoo.FitWarning")
quietly = pytest.mark.usefixtures("unwarned")
R_FILES = ROOT / "tests/io/r"


@pytest.fixture
def unwarned(monkeypatch):
    monkeypatch.setattr(checks, "warnings", SimpleNamespace(warn=lambda *_, **__: None))


@pytest.fixture
def write(tmp_path):
    def written(name, *rows, encoding="utf-8"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{row.replace('|', chr(9))}\n" for row in rows), encoding)
        return path

    return written


@pytest.mark.parametrize("start", ["", "__", "X__"])
@pytest.mark.parametrize("extra", ["", "|{}", "|{}|protein_coding"])
def test_htseq_tallies_and_attributes(write, tmp_path, start, extra):
    blank = "|" * extra.count("|")
    for sample, count in (("a", 1), ("b", 2)):
        genes = [f"g{at}{extra.format(f'S{at}')}|{count * at}" for at in range(4)]
        write(
            f"x/{sample}.txt", f"{start}ambiguous{blank}|9", *genes, f"{start}no_feature{blank}|99"
        )
    matrix = oz.read_matrix(tmp_path / "x")
    assert matrix.values.to_dict("list") == {"a": [0, 1, 2, 3], "b": [0, 2, 4, 6]}
    assert not extra or matrix._symbols["g1"] == "S1"


@pytest.mark.parametrize(
    ("headings", "samples"),
    [
        ("Intensity L|Intensity H|Intensity r1|Intensity L r1|Intensity H r1", ["L r1", "H r1"]),
        ("Intensity|Intensity L 1|Intensity H 1|Intensity C 1|Score", ["L 1", "H 1", "C 1"]),
        (
            "|".join(f"Reporter intensity corrected {x}" for x in ("1", "2", "1 a", "2 a", "1 b")),
            ["1 a", "2 a", "1 b"],
        ),
    ],
)
def test_maxquant_totals_and_decoys(write, headings, samples):
    rows = [
        f"Protein IDs|Majority protein IDs|{headings}|Decoy",
        "P1|P1|1|2|3|4|5|",
        "R|R|1|2|3|4|5|+",
    ]
    with pytest.warns(oz.FitWarning, match="1 rows that are marked in 'Decoy'"):
        values = oz.read_matrix(write("proteinGroups.txt", *rows)).values
    assert (list(values.index), list(values)) == (["P1"], samples)


@pytest.mark.parametrize("date", ["1-Mar", "Sep-07", "02. Sep", "2024-03-01", "9/2/2023"])
def test_ids_that_became_dates(write, date):
    rows = ["id|a|b", "SEPT2|1|2", "MARCH1|1|2", "DEC1|3|4", f"{date}|5|6"]
    with pytest.warns(oz.FitWarning, match=f"ids '{date}', which look like gene names"):
        oz.read_matrix(write("x.tsv", *rows))
    with pytest.warns(oz.FitWarning), pytest.raises(oz.InputError, match="turned into dates"):
        oz.read_matrix(write("x.tsv", *rows, rows[-1]))


def test_homer_counts_from_one(write):
    header = "PeakID|Chr|Start|End|Peak Score|Focus Ratio/Region Size|a Tag Count|b Tag Count"
    matrix = oz.read_matrix(write("peaks.txt", header, "p|chr1|101|200|0|NA|3|4"))
    assert find_coordinates(matrix).loc["p"].tolist() == ["chr1", 100, 200]


def test_a_gdc_sheet_knows_samples_by_their_files(write, tmp_path):
    header = "gene_id|gene_name|unstranded|stranded_first|stranded_second"
    for at in (1, 2):
        write(
            f"cart/id{at}/f{at}.rna_seq.augmented_star_gene_counts.tsv",
            header,
            f"g|G|{2 * at}|{at}|{at}",
        )
    rows = [f"id{at}|f{at}.rna_seq.augmented_star_gene_counts.tsv|TCGA-{at}|t{at}" for at in (2, 1)]
    sheet = write("sheet.tsv", "File ID|File Name|Sample ID|Sample Type", *rows)
    matrix = oz.read_matrix(tmp_path / "cart", sheet)
    assert matrix.values.loc["g"].to_dict() == {"TCGA-1": 2, "TCGA-2": 4}
    assert matrix.factor("Sample Type")["TCGA-1"] == "t1"


@pytest.mark.parametrize("columns", ["GSM1|GSM2", "ctl|trt"])
def test_a_sequencing_series_matrix_is_a_sheet(write, columns):
    series = write(
        "series.txt",
        '!Series_title|"x"',
        '!Sample_title|"ctl"|"trt"',
        '!Sample_geo_accession|"GSM1"|"GSM2"',
        '!Sample_characteristics_ch1|"agent: none"|"agent: drug"',
        "!series_matrix_table_begin",
        '"ID_REF"|"GSM1"|"GSM2"',
        "!series_matrix_table_end",
    )
    matrix = oz.read_matrix(write("counts.tsv", f"id|{columns}", "g|1|2"), series)
    assert matrix.factor("agent").tolist() == ["none", "drug"]
    with pytest.raises(oz.InputError, match="supplementary files"):
        oz.read_matrix(series)


def test_a_diffbind_sheet_may_leave_its_controls_empty(write):
    write("a.bed", "chr1|5|9")
    sheet = write("sheet.csv", "SampleID,bamReads,ControlID,bamControl", "a,a.bed,,")
    matrix = oz.count_reads(write("loci.bed", "chr1|0|10"), sheet)
    assert matrix.control is None and matrix.values.iloc[0, 0] == 1


@pytest.mark.parametrize(
    "rows",
    [
        ["ENST01|G1|A", "ENST02|G1|A", "ENST03|G2|B"],
        ["GENEID,TXNAME", "G1,ENST01.9", "G1,ENST02.9", "G2,ENST03.9"],
        [
            f'1|x|exon|1|9|.|+|.|gene_id "G{1 + at // 3}"; transcript_id "ENST0{at}";'
            for at in (1, 2, 3)
        ],
    ],
)
def test_transcripts_are_summed_into_genes(write, tmp_path, rows):
    for sample, scale in (("a", 1), ("b", 2)):
        reads = [f"ENST0{at}.1|9|9|1|{at * scale}" for at in range(1, 5)]
        write(f"q/{sample}/quant.sf", "Name|Length|EffectiveLength|TPM|NumReads", *reads)
        write(f"q/{sample}/quant.genes.sf", "Name|Length|EffectiveLength|TPM|NumReads", "G|9|9|1|1")
    with pytest.warns(oz.FitWarning, match=r"1 transcripts.*40.0% of the reads"):
        matrix = oz.read_matrix(tmp_path / "q", tx2gene=write("map.txt", *rows))
    assert matrix.values.to_dict("index") == {"G1": {"a": 3, "b": 6}, "G2": {"a": 3, "b": 6}}


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {"donor": rng.choice([*"abc"], 200), "kind": rng.choice([*"TB"], 200)}, map(str, range(200))
    )
    obs = obs.assign(sick=obs["donor"] == "a", reads=rng.random(200))
    var = pd.DataFrame(
        {"gene_name": [*"VWXYZ"], "chrom": "chr1", "start": 10, "end": 20}, [*"vwxyz"]
    )
    return anndata.AnnData(rng.poisson(0.5, (200, 5)).astype("float32"), obs, var)


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
def test_cells_are_summed_from_raw_without_becoming_dense(cells, tmp_path, layout, monkeypatch):
    expected = cells.to_df().groupby(cells.obs["donor"] + "_" + cells.obs["kind"]).sum().T
    cells.X = layout(cells.X)
    cells.raw = cells.copy()
    scaled = cells[:, :2].copy()
    scaled.X = np.full((200, 2), -0.5)
    scaled.write_h5ad(path := tmp_path / "cells.h5ad")
    monkeypatch.setattr("omiczoo.io.formats.h5ad._BLOCK_VALUES", 300)
    matrix = oz.read_matrix(f"{path}#raw", pseudobulk=["donor", "kind"])
    np.testing.assert_array_equal(matrix.values[expected.columns], expected)
    assert list(matrix.samples) == ["donor", "kind", "sick", "cells"]
    assert matrix.samples["cells"].astype(int).sum() == 200
    assert find_coordinates(matrix).loc["v"].tolist() == ["chr1", 10, 20]
    with pytest.raises(oz.InputError, match=r"not counts.*'raw'"):
        oz.read_matrix(path, pseudobulk="donor")
    with pytest.warns(oz.FitWarning, match=r"negative values.*'raw'"):
        oz.read_matrix(path, transpose=False)


@quietly
def test_symbols_and_coordinates_pass_through_screen(cells, tmp_path):
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    options = "--pseudobulk", "donor,kind", "--test", "none", "--min-count", 0
    assert invoke("screen", path, *options, "--out", tmp_path / "out").exit_code == 0
    assert pd.read_csv(tmp_path / "out/tests.tsv", sep="\t")["symbol"].tolist() == [*"VWXYZ"]
    matrix = oz.read_matrix(tmp_path / "out/expression.tsv")
    assert matrix._symbols["v"] == "V" and find_coordinates(matrix) is not None


@quietly
def test_r_containers_bring_their_rows_and_factors():
    def read(name):
        return oz.read_matrix(f"{R_FILES / 'field.rda'}#{name}")

    assert read("dge").library_sizes.tolist() == [3, 30]
    assert read("dge")._symbols.tolist() == ["A", "B", "C"]
    assert read("dds").library_sizes.tolist() == [0.5, 2]
    assert find_coordinates(read("dds")).loc["g2"].tolist() == ["chr2", 200, 250]
    assert find_coordinates(read("exons")).loc["g1"].tolist() == ["chr1", 100, 350]
    assert (read("E").scale, read("E").factor("group").tolist()) == ("log", ["x", "y"])
    assert read("gse").factor("group").tolist() == ["x", "y"]
    assert list(oz.read_table(f"{R_FILES / 'field.rda'}#unnamed").factors) == ["x1", "x2"]


def gaf_row(symbol, term, synonyms=""):
    cells = ["DB", f"id{symbol}", symbol, "involved_in", term, "r", "IDA", "", "P", "n", synonyms]
    return "\t".join([*cells, "protein", "taxon:1", "2024", "DB"])


@quietly
def test_a_synonym_serves_only_a_gene_that_has_no_other_name(tmp_path):
    rows = [
        gaf_row("A", "GO:0000001"),
        gaf_row("B", "GO:0000002", "A"),
        gaf_row("C", "GO:0000002", "old|shared"),
        gaf_row("D", "GO:0000002", "shared"),
    ]
    (path := tmp_path / "go.gaf").write_text("\n".join(["!gaf-version: 2.2", *rows]))
    assert as_gene_sets(path, ["A", "old", "shared"])["GO:0000002"].genes == {"B", "old", "D"}


def test_terms_gain_the_genes_of_their_descendants(write):
    obo = write(
        "go.obo",
        *("[Term]", "id: GO:1", "name: root"),
        *("[Term]", "id: GO:2", "name: child", "is_a: GO:1 ! root", "alt_id: GO:9"),
        *("[Term]", "id: GO:3", "name: part", "relationship: part_of GO:2 ! child"),
        *("[Term]", "id: GO:4", "name: regulator", "relationship: regulates GO:1"),
        *("[Typedef]", "id: part_of"),
    )
    sets = as_gene_sets({"GO:9": ["a"], "GO:3": ["b"], "GO:4": ["c"]}, ontology=obo)
    assert {name: "".join(sorted(genes)) for name, genes in sets.values()} == {
        "root": "ab",
        "child": "ab",
        "part": "b",
        "regulator": "c",
    }


def test_the_encoding_reaches_every_file_of_a_command(write, tmp_path):
    genes = [f"ген{at}" for at in range(12)]
    clusters = write(
        "c.tsv",
        "id|cluster",
        *(f"{x}|{1 + at // 6}" for at, x in enumerate(genes)),
        encoding="cp1251",
    )
    sets = write("s.gmt", "|".join(["набор", "", *genes[:6]]), encoding="cp1251")
    assert oz.enrich(clusters, sets, encoding="cp1251")["set"].iloc[0] == "набор"
    command = "enrich", clusters, sets, "--out", tmp_path / "out"
    assert invoke(*command).exit_code == 2
    assert invoke(*command, "--encoding", "cp1251").exit_code == 0


MAF = "Hugo_Symbol|Variant_Classification|Tumor_Sample_Barcode|Mutation_Status"
ROWS = [
    "A|missense_variant&splice_region_variant|t1|Somatic",
    "B|stopgain|t2|",
    "B|Missense_Mutation|t3|Germline",
    "C|synonymous SNV|t1|Somatic",
    "C|3_prime_UTR_variant|t2|Somatic",
]


@quietly
@pytest.mark.parametrize(
    ("above", "listed"),
    [
        (["#sequenced_samples: t1 t2 t3 t4 t5"], None),
        ([], ["t1", "t2", "t3", "t4", "t5"]),
        ([], ["Tumor_Sample_Barcode", "t1", "t2", "t3", "t4", "t5"]),
        ([], ["stable_id: all", "case_list_ids: t1|t2|t3|t4|t5"]),
        ([], ["#a remark", "PATIENT_ID|SAMPLE_ID", *(f"p{at}|t{at}" for at in range(1, 6))]),
    ],
)
def test_a_maf_counts_every_sequenced_tumour_and_only_somatic_changes(write, above, listed):
    samples = listed and write("samples.txt", *listed)
    cells = oz.read_table(write("x.maf", *above, MAF, *ROWS), samples=samples).cells
    assert cells.astype(int).to_dict("list") == {"A": [1, 0, 0], "B": [0, 1, 0], "count": [1, 1, 3]}


def test_a_maf_names_an_unknown_class_and_the_tumours_that_it_may_lack(write):
    with pytest.warns(oz.FitWarning) as caught:
        oz.read_table(write("x.maf", MAF, *ROWS, "D|novel|t4|Somatic"))
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("classes 'novel'", "likely to have none", "'Germline'"))


def test_htseq_lines_may_end_in_a_separator(write, tmp_path):
    for sample in "ab":
        write(f"x/{sample}.txt", *(f"g{at}|{at}|" for at in range(4)))
    assert oz.read_matrix(tmp_path / "x").values["a"].tolist() == [0, 1, 2, 3]


def test_featurecounts_ids_need_not_come_first(write):
    rows = [f"{7 * at}|{at}|g{at}|chr1|{at}00|{at}50|+|51" for at in range(1, 5)]
    matrix = oz.read_matrix(write("m.tsv", "a|b|Geneid|Chr|Start|End|Strand|Length", *rows))
    assert matrix.values.loc["g2"].to_dict() == {"a": 14, "b": 2}


def test_counts_with_points_for_thousands_are_doubted(write):
    path = write("m.tsv", "id|a|b", "g1|5.416|12", "g2|0|20.040", "g3|731|1.002")
    with pytest.warns(oz.FitWarning, match="could separate thousands"):
        oz.read_matrix(path)
    assert oz.read_matrix(path, decimal=",").values["b"].tolist() == [12, 20_040, 1002]
    assert oz.read_matrix(path, decimal=".").values.loc["g1", "a"] == 5.416


@pytest.mark.parametrize("row", ["g2|7.120|3.300", "g2|0.250|12", "g2|1200|12", "g2|1.5|12"])
def test_ordinary_decimals_are_not_doubted(write, row):
    assert oz.read_matrix(write("m.tsv", "id|a|b", "g1|5.416|9.001", row)).values["a"]["g1"] < 6


@pytest.mark.parametrize("gap", ["", "NA", "n/a"])
def test_counts_of_a_table_with_a_gap_are_doubted(write, gap):
    rows = [f"no|no|{gap}", "no|yes|14", "yes|no|14", "yes|yes|60"]
    with pytest.warns(oz.FitWarning) as told:
        oz.read_table(write("t.tsv", "smoker|cough|cases", *rows))
    assert any("'cases' has missing values" in str(each.message) for each in told)


@pytest.mark.parametrize(
    ("end", "encoding"), [("\n\n", "utf-8"), (" \r\n", "utf-8-sig"), ("\r", "utf-16")]
)
def test_sam_that_an_editor_saved(tmp_path, end, encoding):
    pytest.importorskip("pysam")
    lines = ["@SQ|SN:chr1|LN:999", "a|0|chr1|101|60|50M|*|0|0|*|*", "b|16|chr1|9|60|5M|*|0|0|*|*"]
    path = tmp_path / "a.sam"
    path.write_bytes("".join(line.replace("|", "\t") + end for line in lines).encode(encoding))
    assert list(read_alignments(path, 0)) == [("chr1", 100, 150, "+"), ("chr1", 8, 13, "-")]


def test_sam_that_is_cut_short_names_its_line(write):
    pytest.importorskip("pysam")
    path = write("a.sam", "@SQ|SN:chr1|LN:999", "a|0|chr1|101|60|50M|*|0|0|*|*", "b|16|chr1|9")
    with pytest.raises(oz.InputError, match="line 3"):
        list(read_alignments(path, 0))


def test_gzipped_sam_may_unpack_to_more_than_the_limit_of_text(tmp_path, monkeypatch):
    pytest.importorskip("pysam")
    text = "@SQ|SN:chr1|LN:999\n" + "a|0|chr1|101|60|50M|*|0|0|*|*\n" * 30_000
    (path := tmp_path / "a.sam.gz").write_bytes(gzip.compress(text.replace("|", "\t").encode()))
    monkeypatch.setitem(LIMITS, "bytes", len(text) // 2)
    assert sum(1 for _ in read_alignments(path, 0)) == 30_000
