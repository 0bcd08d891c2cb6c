import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import omiczoo as oz
from omiczoo.inference.loglinear import graph
from omiczoo.inference.loglinear.ordering import find_network
from omiczoo.models.loglinear.rows import Rows
from tests.support import SAVED, example, fitted

CELLS = pd.DataFrame(itertools.product((0, 1), repeat=5), columns=list("ABCDE"))


def table(terms, total=3000, seed=0):
    logits = sum(size * (2 * CELLS[list(term)] - 1).prod(axis=1) for term, size in terms.items())
    return CELLS.assign(count=np.random.default_rng(seed).multinomial(total, softmax(logits)))


def edges(fit):
    return {"".join(sorted(edge)) for edge in fit.graph().edges}


def supported(codes, levels):
    rows = Rows(np.asarray(codes, np.int16), np.ones(len(codes[0]), int), levels)
    tested = graph.weigh_edges(rows, find_network(rows, np.random.default_rng(0)))
    return {pair for pair, result in tested.items() if result.fdr <= 0.05}


@pytest.mark.parametrize("case", ["loglinear", "ssvs"])
def test_the_demos_sentences_are_true(case):
    fit, truth = fitted(case), example(case)[1]["coefficient"]
    assert set(fit.terms.query("supported")["term"]) == set(truth.index)
    assert fit.generators() == [("A", "B", "C"), ("C", "D"), ("D", "E")]
    assert "No evidence that E depends on A, B or C, given D." in fit.findings()
    for edge in fit.edges.itertuples():
        positive = truth[f"{edge.first}:{edge.second}"] > 0
        assert edge.relation == ("co-occur" if positive else "exclude")
    assert case == "loglinear" or (fit.edges["inclusion"] > 0.99).all()


def test_a_ring_gets_no_chord():
    ring = dict.fromkeys(["AB", "BC", "CD", "DE", "AE"], 0.5)
    fit = oz.LogLinear().fit(table(ring, 50_000))
    assert edges(fit) == set(ring)
    assert fit.terms.query("supported")["order"].max() == 2


@pytest.mark.parametrize("term", ["ABD", "ABCE"])
def test_an_interaction_that_no_pair_gives_away_is_found(term):
    fit = oz.LogLinear().fit(table({term: 0.5}))
    assert fit.generators() == [tuple(term)]
    assert set(fit.edges["relation"]) == {"varies"}
    assert "co-occur" not in repr(fit)


def test_independent_factors_get_no_edge_and_no_claim():
    fit = oz.LogLinear().fit(table({"A": 1, "B": -1.5}))
    assert fit.edges.empty
    assert "support no edge at a false discovery rate of 5%" in repr(fit)
    assert fit.generators() == [("A",), ("B",)]
    assert list(fit.tables()["edges"])[:2] == ["first", "second"]


def test_co_occurrence_is_of_presence_whichever_level_comes_first():
    rows = table({"AB": 0.5, "CD": 0.5})
    rows["A"] = pd.Categorical(rows["A"].map({0: "no", 1: "yes"}), ["yes", "no"])
    rows["C"] = pd.Categorical(rows["C"].map({0: "left", 1: "right"}), ["right", "left"])
    said = repr(oz.LogLinear().fit(rows))
    assert "A and B co-occur" in said
    assert "C=left and D tend to exclude each other" in said


def test_the_error_rate_is_a_setting_and_a_near_miss_is_named():
    rows = table({"AB": 0.1}, 700, seed=1)
    needed = oz.LogLinear().fit(rows).pairs["fdr"][0]
    assert edges(oz.LogLinear(fdr=needed * 1.01).fit(rows)) == {"AB"}
    short = oz.LogLinear(fdr=needed / 2).fit(rows)
    assert not edges(short)
    assert f"A with B ({needed:.1%})" in repr(short)


def test_a_result_saved_without_tests_gets_them():
    old = oz.load(SAVED / "format1" / "loglinear")
    assert "pairs" not in old.groups
    assert edges(old) == edges(old.settings.fit(old.fitted.drop(columns="probability"))) != set()


def test_of_two_near_copies_the_wrong_one_is_seldom_linked(monkeypatch):
    def wrong_links():
        generator, wrong = np.random.default_rng(0), 0
        for _ in range(30):
            first = generator.random(300) < 0.5
            copy, effect = (first ^ (generator.random(300) < rate) for rate in (0.01, 0.3))
            wrong += (1, 2) in supported([first, copy, effect], (2, 2, 2))
        return wrong

    assert wrong_links() <= 3
    monkeypatch.setattr(graph, "_EXPLAINED", 1)
    assert wrong_links() > 3


@pytest.mark.slow
def test_sparse_tables_of_independent_factors_seldom_get_an_edge(monkeypatch):
    shares = [[0.97, 0.03], [0.5, 0.5], [0.8, 0.15, 0.05], [0.9, 0.1], [0.4, 0.3, 0.28, 0.02]]

    def rate(tables):
        generator, levels = np.random.default_rng(0), tuple(map(len, shares))
        draws = ([generator.choice(len(p), 120, p=p) for p in shares] for _ in range(tables))
        return np.mean([bool(supported(codes, levels)) for codes in draws])

    bound = 0.05 + 2 * np.sqrt(0.05 * 0.95 / 150)
    assert rate(150) <= bound
    monkeypatch.setattr(graph, "error_shares", lambda rows: np.ones((5, 5)))  # no correction
    assert rate(150) > bound
