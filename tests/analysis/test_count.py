import gzip
import os
import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.analysis import coverage

spans = st.tuples(st.integers(0, 40), st.integers(1, 12)).map(lambda x: (x[0], sum(x)))


def bed(path, rows):
    text = "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()
    Path(path).write_bytes(gzip.compress(text) if str(path).endswith(".gz") else text)
    return path


@given(
    st.lists(spans, min_size=1, unique=True),
    st.lists(st.tuples(spans, st.sampled_from("+-")), min_size=1),
    st.none() | st.integers(1, 20),
)
def test_counts_equal_a_naive_overlap(tmp_path, monkeypatch, loci, reads, extend):
    monkeypatch.setattr(coverage, "_BLOCK_READS", 4)
    tags = [("1", *span, "N", 1000, strand) for span, strand in reads] + [("2", 0, 50, "N", 0, "+")]
    files = [bed(tmp_path / "a.tagAlign.gz", tags)]
    found = oz.count_reads(bed(tmp_path / "l", [("chr1", *x) for x in loci]), files, extend=extend)
    fragments = [
        (a, b) if not extend else (a, a + extend) if strand == "+" else (b - extend, b)
        for (a, b), strand in reads
    ]
    assert found.values["a"].to_dict() == {
        f"chr1:{low}-{high}": sum(a < high and b > low for a, b in fragments) for low, high in loci
    }
    assert found.factor("library_reads")["a"] == str(len(tags))


def test_bam_counts_fragments_once_and_skips_flagged_reads(tmp_path):
    pysam = pytest.importorskip("pysam")
    header = pysam.AlignmentHeader.from_references(["chr1"], [1000])
    # Flag, position, quality, the mate's position, and the fragment's length.
    reads = [
        (0, 101, 60, 0, 0),
        (16, 111, 5, 0, 0),
        (99, 101, 60, 391, 300),
        (147, 391, 60, 101, -300),
    ]
    reads += [(flag, 101, 60, 0, 0) for flag in (4, 256, 512, 1024, 2048)]
    with pysam.AlignmentFile(path := tmp_path / "a.bam", "wb", header=header) as file:
        for flag, at, quality, mate, length in reads:
            line = f"r\t{flag}\tchr1\t{at}\t{quality}\t10M\t=\t{mate}\t{length}\t*\t*"
            file.write(pysam.AlignedSegment.fromstring(line, header))
    places = [("chr1", 90, 100, "before"), ("chr1", 100, 400, "all"), ("chr1", 200, 210, "gap")]
    loci = bed(tmp_path / "l", [("track name=peaks",), *places])
    assert oz.count_reads(loci, [path]).values["a"].to_dict() == {"before": 0, "all": 3, "gap": 1}
    assert oz.count_reads(loci, [path], min_quality=10).values.loc["all", "a"] == 2
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(oz.InputError, match="cut short"):
        oz.count_reads(loci, [path])


def test_repeated_loci_and_chromosomes_without_reads_are_named(tmp_path):
    loci = bed(tmp_path / "l", [("chrM", 0, 9), ("chrM", 0, 9), ("chrY", 0, 9)])
    with pytest.warns(oz.FitWarning) as caught:
        found = oz.count_reads(loci, [bed(tmp_path / "a.bed", [("MT", 2, 5)])])
    assert "repeats 'chrM:0-9'" in str(caught[0].message) and "'chrY'" in str(caught[1].message)
    assert list(found.values["a"]) == [1, 0]


def test_command_with_a_sheet_of_matched_controls(cli):
    Path("run").mkdir()
    for name, copies in {"a": 1, "b": 2, "input": 3}.items():
        bed(f"run/{name}.bed", [("chr1", 5, 15)] * copies)
    Path("run/sheet.csv").write_text("sample,reads,control\nA,a.bed,input.bed\nB,b.bed,a.bed\n")
    bed("loci.bed", [("chr1", 0, 10)])
    cli("count", "loci.bed", "--samples", "run/sheet.csv", "--out", "out")
    matrix = oz.read_matrix("out/counts.tsv", "out/samples.tsv", control="out/control.tsv")
    assert (list(matrix.values.iloc[0]), list(matrix.control.iloc[0])) == ([1, 2], [3, 1])
    cli("count", "loci.bed", "run/a.bed", "--out", "out", "--force")
    assert not Path("out/control.tsv").exists()
    cli("count", "loci.bed", "run/a.bed", "run/b.bed", "--control", "run/input.bed")
    assert list(oz.read_matrix("omiczoo-count/control.tsv").values.iloc[0]) == [3, 3]


@pytest.mark.parametrize(
    ("reads", "message"),
    [
        ([("scaffold", 0, 5)], "reads on 'scaffold', but the loci are on 'chr1'"),
        ([("chr1", 0, 5), ("chr1", 9, 2)], "line 2.*not BED"),
        ([], "no usable reads"),
    ],
)
def test_faults_write_nothing(cli, reads, message):
    files = bed("loci.bed", [("chr1", 0, 10)]), bed("a.bed", reads)
    with pytest.raises(oz.InputError, match=message):
        oz.count_reads(files[0], files[1:])
    cli("count", *files, code=2)
    assert not Path("omiczoo-count").exists()


@pytest.mark.parametrize("proper", [2, 0])
@pytest.mark.parametrize("left_is_first", [True, False])
@pytest.mark.parametrize("qualities", [(60, 60), (3, 60), (60, 3), (None, 60), (60, None)])
def test_a_pair_counts_once_whichever_mate_passes(tmp_path, proper, left_is_first, qualities):
    pytest.importorskip("pysam")
    orders = (0x40, 0x80) if left_is_first else (0x80, 0x40)
    mates = zip(orders, (0x20, 0x10), (101, 301), (301, 101), (250, -250), qualities, strict=True)
    lines = [
        ("r", 1 + proper + order + strand, "chr1", at, quality, "50M", "=", mate, length, "*", "*")
        for order, strand, at, mate, length, quality in mates
        if quality
    ]
    reads = bed(tmp_path / "a.sam", [("@RG", "ID:x"), ("@SQ", "SN:chr1", "LN:999"), *lines])
    loci = bed(tmp_path / "l", [("chr1", 0, 999), ("chr1", 100, 150)])
    found = oz.count_reads(loci, [reads], min_quality=30).values["a"]
    assert list(found) == [1, bool(proper or qualities[0] == 60)]


def test_a_sample_s_lanes_add_up(tmp_path):
    files = [bed(tmp_path / f"{n}.bed", [("chr1", 5, 9)] * n) for n in (1, 2, 4)]
    sheet = {"sample": ["a", "a"], "reads": files[:2], "control": files[2:] * 2}
    found = oz.count_reads(files[0], sheet)
    assert (found.values.iloc[0, 0], found.control.iloc[0, 0]) == (3, 4)


def test_bedpe_cut_sites_and_loci_of_no_length(tmp_path):
    pairs = [
        ("chr1", 260, 300, "chr1", 100, 140, "whole", 60, "-", "+"),
        (".", -1, -1, "chr1", 100, 140, "one mate", 60, ".", "+"),
        ("chr1", 100, 140, "chr1", 900_000, 900_040, "discordant", 60, "+", "-"),
    ]
    loci = bed(tmp_path / "l", [("chr1", 120, 120), ("chr1", 170, 180), ("chr1", 310, 320)])
    files = [bed(tmp_path / "p.bedpe", pairs), bed(tmp_path / "cuts.bed", [("chr1", 170, 170)])]
    assert oz.count_reads(loci, files).values.to_dict("list") == {"p": [3, 1, 0], "cuts": [0, 1, 0]}
    with pytest.warns(oz.FitWarning, match=r"cuts\.bed gives no strand"):
        found = oz.count_reads(loci, files, extend=75)
    assert (list(found.values["p"]), list(found.annotation["length"])) == ([3, 3, 0], [0, 10, 10])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_loses_no_reads(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=bed, args=[pipe, [("chr1", 5, 9)] * 3000], daemon=True).start()
    assert oz.count_reads(bed(tmp_path / "l", [("chr1", 0, 10)]), [pipe]).values.iloc[0, 0] == 3000
