"""Edges between genes, in tumours that differ in burden."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import omiczoo as oz
from experiments.rivals.cohorts import cohort, curveball, ours, pairwise
from omiczoo.inference.loglinear.independence import odds_ratio_interval

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


@pytest.mark.parametrize("others", [0, 500])
def test_shuffled_cohorts_have_no_edges_unless_burden_is_ignored(others, monkeypatch):
    generator = np.random.default_rng(0)
    cohorts = [
        curveball(cohort(400, 20, others, generator, planted=False)[0], generator)
        for _ in range(10)
    ]
    assert sum(bool(ours(hits, 20, generator)[0]) for hits in cohorts) <= 1
    # The planted fault: a fit that never sees the need.
    monkeypatch.setattr("omiczoo.loglinear.cohort.burden_matters", lambda _: False)
    assert len(ours(cohorts[0], 20, generator)[0]) > 3


def test_planted_pairs_are_found_as_often_as_by_a_test_of_each_pair():
    generator, found, rival, false = np.random.default_rng(1), 0, 0, 0
    for _ in range(4):
        hits, exclusive, joint = cohort(800, 25, 500, generator, planted=True)
        edges, genes = ours(hits, 25, generator)
        found += len(edges & (exclusive | joint))
        false += len(edges - exclusive - joint)
        rival += len(pairwise(hits, genes) & (exclusive | joint))
    assert found >= max(rival, 16)
    assert false <= 0.15 * found


def test_the_interval_of_one_large_table_is_woolfs():
    table = 100 * np.array([[[40.0, 15], [12, 33]]])
    ratio, error = np.log(40 * 33 / (15 * 12)), np.sqrt(np.sum(1 / table))
    np.testing.assert_allclose(odds_ratio_interval(table), norm.interval(0.95, ratio, error), 1e-3)


@pytest.mark.slow
def test_a_subtype_explains_an_edge_away_and_the_findings_say_what_was_allowed_for(cli):
    generator = np.random.default_rng(2)
    hits = cohort(900, 8, 400, generator, planted=False)[0]
    basal = generator.random(len(hits)) < 0.5
    hits[:, 0] &= basal
    hits[:, 1] &= ~basal | (generator.random(len(hits)) < 0.1)
    lines = [f"T{tumour}\tG{gene}\tMissense_Mutation\n" for tumour, gene in np.argwhere(hits)]
    heading = "Tumor_Sample_Barcode\tHugo_Symbol\tVariant_Classification\n"
    Path("cohort.maf").write_text(heading + "".join(lines))
    sheet = pd.DataFrame({"subtype": np.where(basal, "basal", "luminal")}).rename("T{}".format)
    sheet.to_csv("clinical.tsv", sep="\t", index_label="Tumor_Sample_Barcode")

    def edges(*flags):
        words = [
            "loglinear",
            "cohort.maf",
            "--top",
            "8",
            "--samples",
            "clinical.tsv",
            "--out",
            "out",
            "--force",
        ]
        said = cli(*words, *flags).output
        table = pd.read_csv("out/edges.tsv", sep="\t")
        assert (table["lower"] < table["upper"]).all()
        return {frozenset(pair) for pair in table[["first", "second"]].to_numpy()}, said

    found, said = edges()
    assert found == {frozenset(["G0", "G1"])}
    assert "allow for mutation burden" in said
    assert edges("--clinical", "subtype")[0] == {frozenset([g, "subtype"]) for g in ("G0", "G1")}
    assert oz.load("out").plot("oncoplot").axes
    found, said = edges("--no-burden")
    assert len(found) > 3
    assert "many edges may be false" in said


@pytest.mark.slow
def test_the_known_pairs_of_leukaemia_survive(shared):
    table = oz.read_table(shared / "data/originals/tcga_laml.maf.gz", top=25)
    edges = oz.LogLinear().fit(table).graph().edges
    assert ("NPM1", "FLT3") in edges
    assert ("NPM1", "DNMT3A") in edges
