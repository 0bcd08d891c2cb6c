import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from tests.support import invoke


def write(path, rows):
    columns = ["Hugo_Symbol", "Tumor_Sample_Barcode", "Variant_Classification"]
    path.write_text(
        "#version 2.4\n" + pd.DataFrame(rows, columns=columns).to_csv(sep="\t", index=False)
    )
    return path


def test_patients_by_genes(tmp_path):
    rows = [
        ("TP53", "TCGA-AA-0001-01A", "Missense_Mutation"),
        ("TP53", "TCGA-AA-0001-06A", "Nonsense_Mutation"),
        ("KRAS", "TCGA-AA-0001-01A", "Missense_Mutation"),
        ("TP53", "b", "Splice_Site"),
        ("KRAS", "c", "Silent"),
        ("Unknown", "d", "Missense_Mutation"),
    ]
    with pytest.warns(oz.FitWarning, match="pooled"):
        table = oz.read_table(write(tmp_path / "a.maf", rows), top=2)
    assert table.factors == ["TP53", "KRAS"]
    assert table.cells.astype(int).to_numpy().tolist() == [[1, 1, 1], [1, 0, 1], [0, 0, 2]]


def test_a_file_of_silent_mutations_is_refused(tmp_path):
    with pytest.raises(oz.InputError, match="no mutation that changes"):
        oz.read_table(write(tmp_path / "a.maf", [("TP53", "a", "Silent"), ("KIT", "b", "Intron")]))


@pytest.mark.slow
def test_burden_alone_makes_edges_unless_it_is_allowed_for(tmp_path):
    generator = np.random.default_rng(0)
    burden, rates = generator.choice([0.1, 1], 500), np.r_[[0.6] * 4, [0.2] * 100]
    hits = np.argwhere(generator.random((500, 104)) < np.outer(burden, rates))
    path = write(tmp_path / "a.maf", [(f"G{g}", f"P{p}", "Missense_Mutation") for p, g in hits])
    for flags, between_genes in ((["--no-burden"], True), ([], False), (["--burden"], False)):
        invoke("loglinear", path, "--top", 4, *flags, "--out", tmp_path / "out", "--force")
        edges = pd.read_csv(tmp_path / "out" / "edges.tsv", sep="\t")
        assert (edges["second"] != "mutation_burden").any() == between_genes
    assert "mutation_burden" in pd.read_csv(tmp_path / "out" / "fitted.tsv", sep="\t")


def test_the_leukaemia_file_gives_its_published_table(shared):
    ours = oz.read_table(shared / "data/originals/tcga_laml.maf.gz", top=25).cells
    theirs = oz.read_table(shared / "data/laml/table.tsv").cells
    assert len(ours) == len(theirs) == len(ours.merge(theirs))
