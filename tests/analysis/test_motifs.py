from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import omiczoo as oz
from omiczoo.analysis import logistic, scanning
from omiczoo.io.genome.motifs import as_motifs
from omiczoo.io.genome.sequences import as_sequences

COUNTS = np.array([[8, 1, 1, 0], [0, 0, 3, 7]])
FILES = {
    "jaspar": ">M1\tGal4\nA [ 8 0 ]\nC [ 1 0 ]\nG [ 1 3 ]\nT [ 0 7 ]\n",
    "transfac": "AC M1\nXX\nID Gal4\nXX\nP0\tA\tC\tG\tT\n01\t8\t1\t1\t0\n02\t0\t0\t3\t7\nXX\n//\n",
    "meme": "MEME version 4\n\nMOTIF M1 Gal4\nlog-odds matrix: alength= 4 w= 2\n1 2 3 4\n1 2 3 4\n"
    "letter-probability matrix: alength= 4 w= 2\n 0.8 0.1 0.1 0\n 0 0 0.3 0.7\nURL none\n",
}


def meme(name, word):
    rows = "".join(" ".join(str(int(base == letter)) for base in "ACGT") + "\n" for letter in word)
    return f"MOTIF {name}\nletter-probability matrix:\n{rows}"


@pytest.mark.parametrize("kind", FILES)
def test_motif_files(tmp_path, kind):
    pytest.importorskip("Bio")
    (path := tmp_path / "motifs").write_text(FILES[kind].replace("\n", "\r\n"), "utf-8-sig")
    np.testing.assert_allclose(as_motifs(path)["M1 Gal4"], COUNTS / 10)
    second = FILES[kind].replace("M1", "M2").splitlines(keepends=True)
    path.write_text(FILES[kind] + "".join(second[: -3 if kind == "transfac" else -2]))
    with pytest.raises(oz.InputError, match="again"):
        as_motifs(path)


def test_fasta(tmp_path):
    (path := tmp_path / "p.fa").write_text(">007 a gene\nAC\ngt\n\n>NA::chr1:5-9(-)\nNN\n")
    assert as_sequences(path) == {"007": "ACgt", "NA": "NN"}
    for text, message in [
        ("ACGT\n", "not FASTA"),
        (">a\nMEL\n", "'E'"),
        (">a\nA\n>a\nC\n", "repeated"),
    ]:
        path.write_text(text)
        with pytest.raises(oz.InputError, match=message):
            as_sequences(path)


@given(st.lists(st.text("ACGTacgtN", max_size=30), min_size=1, max_size=5))
def test_scores_equal_a_naive_scan(monkeypatch, promoters):
    monkeypatch.setattr(scanning, "_BLOCK_POSITIONS", 7)
    generator, background = np.random.default_rng(0), np.array([0.3, 0.2, 0.2, 0.3])
    motifs = {
        f"m{i}": generator.dirichlet(np.ones(4), width) for i, width in enumerate([3, 1, 9, 3])
    }

    def best(dna, motif):
        odds = np.log2((0.99 * motif + 0.01 * background) / background)
        strands = dna.upper(), dna.upper()[::-1].translate(str.maketrans("ACGT", "TGCA"))
        words = [s[i : i + len(odds)] for s in strands for i in range(len(s) - len(odds) + 1)]
        scores = (
            sum(map(lambda row, x: row["ACGT".index(x)], odds, w)) for w in words if "N" not in w
        )
        return max(scores, default=np.nan)

    expected = [[best(dna, motif) for motif in motifs.values()] for dna in promoters]
    found = oz.score_motifs(dict(enumerate(promoters)), motifs, gc=0.4)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("penalty", [0.1, 0.01])
def test_the_regression_meets_its_optimality_conditions(penalty):
    generator = np.random.default_rng(0)
    design = np.c_[np.ones(60), generator.normal(size=(60, 80)) + generator.normal(size=(60, 1))]
    outcome = (generator.random(60) < expit(2 * design[:, 1] - 1)).astype(float)
    weights = np.c_[np.full(60, 1 / 60), np.repeat([0, 1 / 40], [20, 40])]
    solution, converged = logistic.solve(design, outcome, weights, penalty, np.zeros((81, 2)))
    assert converged
    for beta, rows in zip(solution.T, [slice(None), slice(20, None)], strict=True):
        slope = np.mean(design[rows].T * (outcome[rows] - expit(design[rows] @ beta)), axis=1)
        used = np.flatnonzero(beta[1:]) + 1
        assert len(used) and abs(slope[0]) < 1e-5 and np.abs(slope).max() < penalty + 1e-5
        np.testing.assert_allclose(slope[used], penalty * np.sign(beta[used]), atol=1e-5)


def test_noise_is_seldom_selected():
    generator = np.random.default_rng(0)
    scores = pd.DataFrame(generator.normal(size=(280, 30)))
    pairs = oz.select_motifs(pd.Series(np.arange(280) % 7 + 1), scores).pairs
    # Judging a penalty on the rows that it was fitted to would select in all 21 pairs.
    assert (pairs["motifs"] > 0).mean() < 0.5


def test_what_is_left_out_is_said():
    scores = pd.DataFrame({"m": np.r_[np.nan, np.arange(24.0)], "flat": 1.0})
    clusters = pd.Series(np.repeat(["a", "b", "c"], [11, 11, 3]))
    with pytest.warns(oz.FitWarning) as caught:
        result = oz.select_motifs(clusters, scores)
    assert "1 of the 25" in str(caught[0].message) and "'c'" in str(caught[1].message)
    assert result.selected[["motif", "stronger_in"]].to_numpy().tolist() == [["m", "b"]]
    with pytest.raises(oz.InputError, match="same ids"):
        oz.select_motifs({"x": 1}, scores)


def test_the_command_finds_a_motif_planted_on_either_strand(cli):
    generator = np.random.default_rng(0)
    sites = ["TGACTCAT", "ATGAGTCA"] * 15 + [""] * 60
    promoters = ["".join(generator.choice(list("ACGT"), 80)) + site for site in sites]
    Path("p.fa").write_text("".join(f">g{i}\n{dna}\n" for i, dna in enumerate(promoters)))
    Path("m.meme").write_text(meme("planted", "TGACTCAT") + meme("decoy", "CCGCGG"))
    Path("c.tsv").write_text("id\tcluster\n" + "".join(f"g{i}\t{i // 30 + 1}\n" for i in range(90)))
    cli("motifs", "c.tsv", "p.fa", "m.meme", "--out", "out")
    selected, pairs = (pd.read_csv(f"out/{name}.tsv", sep="\t") for name in ("motifs", "pairs"))
    planted = selected.query("motif == 'planted' and cluster_a == 1")
    assert planted[["cluster_b", "stronger_in"]].to_numpy().tolist() == [[2, 1], [3, 1]]
    assert list(pairs["auc"] > 0.95) == [True, True, False]
    assert oz.read_matrix("out/scores.tsv").values.shape == (90, 2)


@pytest.mark.parametrize("width", [2, 4, 6])
@pytest.mark.parametrize("kind", ["HOMER", "HOCOMOCO", "bare JASPAR", "log-odds"])
def test_motifs_without_letters_keep_their_orientation(tmp_path, kind, width):
    shares = np.tile([[0.7, 0.1, 0.15, 0.05], [0.1, 0.1, 0.2, 0.6]], (width // 2, 1))
    background = "Background letter frequencies\nA 0.3 C 0.2 G 0.2 T 0.3\n"
    title, rows = {
        "HOMER": (">AT\tGal4\t5.5", shares),
        "HOCOMOCO": (">Gal4", 40 * shares),
        "bare JASPAR": (">M1 Gal4", 40 * shares.T),
        "log-odds": (
            f"MEME version 4\n{background}MOTIF Gal4\nlog-odds matrix: w= {width}",
            np.round(100 * np.log2(shares / [0.3, 0.2, 0.2, 0.3])),
        ),
    }[kind]
    np.savetxt(tmp_path / "m", rows, "%g", "\t", header=title, comments="")
    [(name, found)] = as_motifs(tmp_path / "m").items()
    assert name.endswith("Gal4")
    np.testing.assert_allclose(found, shares, atol=0.003)
