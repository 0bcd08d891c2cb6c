from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import omiczoo as oz
from omiczoo.io.genes.clusterings import as_clustering
from omiczoo.io.genes.lists import as_gene_list
from omiczoo.io.genes.sets import as_gene_sets
from omiczoo.io.write import write_matrix

GENES = [f"g{i}" for i in range(40)]
CLUSTERS = pd.Series(np.repeat([1, 2, 10, 0], 10), GENES)
SETS = {"first": [*GENES[:8], GENES[35], "unknown"], "spread": GENES[::4], "small": GENES[:2]}


@pytest.mark.parametrize("background", [None, [*GENES, "unknown", "other"]])
def test_against_fishers_exact_test(background):
    table = oz.enrich(CLUSTERS, SETS, background=background)
    universe = set(background or GENES)
    assert set(table["cluster"]) == {1, 2, 10} and set(table["set"]) == {"first", "spread"}
    for row in table.itertuples():
        inside, marked = (
            set(CLUSTERS.index[CLUSTERS.eq(row.cluster)]),
            universe & set(SETS[row.set]),
        )
        cells = [
            [len(a & b) for b in (marked, universe - marked)] for a in (inside, universe - inside)
        ]
        assert row.p == pytest.approx(stats.fisher_exact(cells, alternative="greater").pvalue)
        assert row.genes == ",".join(sorted(inside & marked))
        assert row.fold == pytest.approx(cells[0][0] / 10 / (len(marked) / len(universe)))
    assert table["fdr"][0] == pytest.approx(6 * table["p"][0])


def test_every_form_of_a_clustering(tmp_path):
    frame = CLUSTERS.rename("cluster").rename_axis("id").to_frame().assign(probability=1.0)
    frame.to_csv(tmp_path / "assignments.tsv", sep="\t")
    CLUSTERS.astype(float).rename("group").to_csv(tmp_path / "other.csv")
    fit = SimpleNamespace(assignments=frame)
    for form in (
        fit,
        frame,
        frame.reset_index(),
        CLUSTERS.to_dict(),
        tmp_path,
        tmp_path / "other.csv",
    ):
        found = as_clustering(form)
        assert list(found.cat.categories) == [1, 2, 10]
        assert found.dropna().to_dict() == CLUSTERS.iloc[:30].to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gene_sets": {"a": ["TP53"]}}, "ids such as 'TP53', but the data have 'g0'"),
        ({"min_size": 30}, "No gene set holds"),
        ({"background": GENES[1:]}, "lacks genes that were clustered: 'g0'"),
        ({"clusters": 0 * CLUSTERS}, "No gene"),
        ({"clusters": [1, 2]}, "has no clusters"),
    ],
)
def test_faults(options, message):
    with pytest.raises(oz.InputError, match=message):
        oz.enrich(**{"clusters": CLUSTERS, "gene_sets": SETS} | options)


def test_gmt(tmp_path):
    (path := tmp_path / "sets.gmt").write_text("# v1\r\nA\t\tNA\t007 \t\r\n\r\n", encoding="utf-16")
    assert as_gene_sets(path) == {"A": ("", {"NA", "007"})}
    path.write_text("A,about,g1\n")
    with pytest.raises(oz.InputError, match="line 1 is not GMT"):
        as_gene_sets(path)


@pytest.fixture(scope="module")
def scores():
    half = np.random.default_rng(0).integers(0, 4, (40, 40))  # few values, so many ties
    half[:8, :8] += 1
    return pd.DataFrame(half + half.T, GENES, GENES)


def test_roc_against_a_list_of_all_pairs(scores):
    sets = [set(SETS[name]) & set(GENES) for name in ("first", "spread")]
    pairs = list(combinations(set.union(*sets), 2))
    value = np.array([scores.loc[pair] for pair in pairs])
    related = np.array([any(set(pair) <= genes for genes in sets) for pair in pairs])
    roc = oz.pair_roc(scores[GENES[::-1]], SETS)
    wins = stats.mannwhitneyu(value[related], value[~related]).statistic
    assert roc.auc == pytest.approx(wins / related.sum() / (~related).sum())
    assert roc.chance == pytest.approx(related.mean())
    curve = roc.curve.set_index("top")
    for threshold in np.unique(value):
        row = curve.loc[np.sum(value >= threshold)]
        assert row["precision"] == pytest.approx(related[value >= threshold].mean())
        assert row["false_positive_rate"] == pytest.approx(np.mean(value[~related] >= threshold))


def test_a_constant_score_is_no_better_than_chance(scores):
    roc = oz.pair_roc(0 * scores, SETS)
    assert roc.auc == 0.5
    np.testing.assert_allclose(roc.curve["precision"], roc.chance)


def test_scores_must_be_symmetric(scores):
    with pytest.raises(oz.InputError, match="not symmetric"):
        oz.pair_roc(scores * np.tri(40), SETS)


def test_command(cli, scores):
    CLUSTERS.rename("cluster").to_csv("clusters.csv")
    write_matrix(scores, "scores.tsv")
    Path("all.txt").write_text("\n".join(["gene", *GENES, "other"]))
    lines = ["\t".join([name, "=about", *genes]) for name, genes in SETS.items()]
    Path("sets.gmt").write_text("\n".join(lines))
    shown = cli("enrich", "clusters.csv", "sets.gmt", "--background", "all.txt").stdout
    assert "the 41 genes in all.txt" in shown and "Cluster 1: first" in shown
    assert "1\tfirst\t'=about\t8\t" in Path("omiczoo-enrich/enrichment.tsv").read_text()
    assert (
        "the 40 genes"
        in cli("enrich", "clusters.csv", "sets.gmt", "--background", "scores.tsv", "--force").stdout
    )
    assert "AUC" in cli("enrich", "scores.tsv", "sets.gmt", "--roc", "--out", "roc").stdout
    assert sorted(path.name for path in Path("roc").iterdir()) == ["roc.png", "roc.tsv"]


BACKGROUNDS = {
    "list": "BID\nTP53\n",
    "headed list": "Gene symbol\nBID\nTP53\n",
    "R's vector": '"","x"\n"1","BID"\n"2","TP53"\n',
    "R's table": '"x"\n"1" "BID"\n"2" "TP53"\n',
    "R's frame": '"","hgnc","mean"\n"1","BID",2\n"2","TP53",3\n',
    "GCT 1.3": "#1.3\n2\t1\t0\t1\nid\ta\ngroup\tx\nBID\t1\nTP53\t2\n",
    "HTSeq": "BID\t4\nTP53\t0\n__no_feature\t9\n",
}


@pytest.mark.parametrize("text", BACKGROUNDS.values(), ids=BACKGROUNDS.keys())
def test_backgrounds(tmp_path, text):
    (tmp_path / "genes").write_text(text)
    assert list(as_gene_list(tmp_path / "genes")) == ["BID", "TP53"]


def test_a_background_in_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"mean": [2.5, 3]}, ["BID", "TP53"])
    for stored in (frame, frame.reset_index()):
        stored.to_parquet(tmp_path / "genes")
        assert list(as_gene_list(tmp_path / "genes")) == ["BID", "TP53"]


@pytest.mark.parametrize("names", [["Abc", "Def"], ["P1", "P2"], ["YA", "YD"]])
def test_gaf_names_genes_as_the_data_do(tmp_path, names):
    rows = [("P1", "Abc", "enables", "IDA", "YA|a"), ("P2", "Def", "NOT|enables", "IDA", "YD")]
    line = "DB\t{}\t{}\t{}\tGO:0000001\tREF\t{}\t\tF\t\t{}\tprotein\ttaxon:1\t20200101\tDB\t\t\n"
    (tmp_path / "gaf").write_text("!gaf-version: 2.2\n" + "".join(line.format(*r) for r in rows))
    with pytest.warns(oz.FitWarning, match="descendants"):
        assert as_gene_sets(tmp_path / "gaf", names)["GO:0000001"].genes & {*names} == {names[0]}


def test_sets_in_another_letter_case_are_matched_with_a_warning():
    shouted = {name: [gene.upper() for gene in genes] for name, genes in SETS.items()}
    with pytest.warns(oz.FitWarning, match="letter case"):
        pd.testing.assert_frame_equal(oz.enrich(CLUSTERS, shouted), oz.enrich(CLUSTERS, SETS))
