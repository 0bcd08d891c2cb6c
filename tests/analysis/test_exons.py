from contextlib import nullcontext
from pathlib import Path

import pytest

import omiczoo as oz

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")


@pytest.fixture
def gene(tmp_path):
    """Write isoforms spelt as letters: a is the exon 101-150, b is 201-250, and B is 201-280."""

    def write(**reads):
        lines = []
        for isoform in reads:
            for letter in isoform:
                start = 100 * (ord(letter.lower()) - ord("a") + 1) + 1
                end = start + (79 if letter.isupper() else 49)
                tags = f'gene_id "G1"; transcript_id "{isoform}"; gene_name "Abc";'
                lines.append(f"chr1\tx\texon\t{start}\t{end}\t.\t+\t.\t{tags}\n")
        (tmp_path / "g.gtf").write_text("".join(lines))
        counts = "".join(f"{isoform}\t{count}\t0.5\n" for isoform, count in reads.items())
        (tmp_path / "c.tsv").write_text(f"# a remark\npbid\tcount_fl\tnorm_fl\n{counts}")
        return tmp_path / "g.gtf", tmp_path / "c.tsv"

    return write


def cells(table):
    return {tuple(row[:-1]): row[-1] for row in table.cells.to_numpy().tolist()}


def test_cassette_exons(gene):
    table = oz.exon_table(*gene(abcde=5, acde=3, ace=2), "Abc")
    assert table.factors == ["e201_250", "e401_450"]
    assert cells(table) == {("1", "1"): 5, ("0", "1"): 3, ("0", "0"): 2}


def test_mutually_exclusive_neighbours_are_one_factor(gene):
    table = oz.exon_table(*gene(abd=5, acd=3, ad=2), "G1")
    assert table.factors == ["e201_250|e301_350"]
    assert cells(table) == {("e201_250",): 5, ("e301_350",): 3, ("none",): 2}
    assert len(oz.exon_table(*gene(abce=5, acde=3), "G1").factors) == 2


def test_splice_sites_count_only_as_segments(gene):
    files = gene(abc=5, aBc=3, ac=2)
    assert cells(oz.exon_table(*files, "G1")) == {("1",): 8, ("0",): 2}
    table = oz.exon_table(*files, "G1", segments=True)
    assert table.factors == ["e201_250", "e251_280"]
    assert cells(table) == {("1", "0"): 5, ("1", "1"): 3, ("0", "0"): 2}


def test_a_read_that_stops_short_has_not_skipped_the_exon(gene):
    with pytest.warns(oz.FitWarning, match="1 of the 10 reads"):
        assert cells(oz.exon_table(*gene(abcd=5, acd=4, cd=1), "G1")) == {("1",): 5, ("0",): 4}


def test_rare_exons_are_not_factors(gene):
    files = gene(abc=99, ac=1)
    with pytest.raises(oz.InputError, match="min-share"):
        oz.exon_table(*files, "G1")
    assert oz.spliced_genes(*files).empty
    assert oz.exon_table(*files, "G1", min_share=0.01).total == 100


def test_faults(gene):
    gtf, counts = gene(abc=5, ac=5)
    for arguments, message in [
        ((gtf, counts, "G2"), "no gene 'G2'"),
        ((gtf, {"t1": 3}, "G1"), "transcript_id"),
        ((gtf, {"abc": 2.5}, "G1"), "fractional"),
        ((counts, counts, "G1"), "line 2 is not GTF"),
    ]:
        with pytest.raises(oz.InputError, match=message):
            oz.exon_table(*arguments)


def test_command(cli, gene):
    files = gene(abcde=5, acde=3, ace=2)
    assert cli("exons", *files).stdout == "gene\tfactors\tisoforms\treads\nG1\t2\t3\t10\n"
    assert not Path("omiczoo-exons").exists()
    cli("exons", *files, "--gene", "G1")
    assert cells(oz.read_table("omiczoo-exons/table.tsv")) == cells(oz.exon_table(*files, "G1"))


def test_long_reads(shared):
    folder = shared / "data/longread_uhr_chr22"
    table = oz.exon_table(folder / "isoforms.gtf.gz", folder / "abundance.tsv", "PB.137307")
    expected = oz.read_table(shared / "data/exons_PB137307/table.tsv")
    assert (table.factors, cells(table)) == (expected.factors, cells(expected))


TOOLS = {
    "FLAIR": "ids\tA1_wt_b1\nt_1_G;1\t40.0\nt_2_chr1:100\t25.0\n",
    "TALON": "gene_ID\ttranscript_ID\tannot_transcript_id\tn_exons\trep\n1\t7\tt_1\t3\t40\n"
    "1\t8\tt_2\t2\t25\n",
    "IsoQuant": "#feature_id\tcount\nt_1\t40.00\nt_2\t25.00\n__no_feature\t9\n",
    "Bambu": "TXNAME\tGENEID\trep\nt_1\tG\t40.2\nt_2\tG\t24.8\n",
}


@pytest.mark.parametrize("tool", TOOLS)
def test_the_counts_of_long_read_tools(tmp_path, tool):
    line = "c\t.\texon\t{1}00\t{1}50\t.\t+\t.\t"
    line += 'gene_id "G;1"; note "a; gene_id x"; transcript_id "{0}";\n'
    exons = [line.format(name, n) for name, own in (("t_1", "123"), ("t_2", "13")) for n in own]
    (tmp_path / "gtf").write_text("".join(exons))
    (tmp_path / "counts").write_text(TOOLS[tool])
    with pytest.warns(oz.FitWarning, match="rounded") if tool == "Bambu" else nullcontext():
        cells = oz.exon_table(tmp_path / "gtf", tmp_path / "counts", "G;1").cells
    assert cells.to_numpy().tolist() == [["0", 25], ["1", 40]]
