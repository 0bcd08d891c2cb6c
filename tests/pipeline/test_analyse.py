import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from experiments.rivals.cohorts import cohort
from tests.support import example

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_step_that_fails_leaves_the_others_and_says_so(monkeypatch, tmp_path):
    def fail(*_):
        raise MemoryError("no room")

    data = example("effects")[0]
    monkeypatch.setattr(oz.MixL, "estimate", fail)
    analysis = oz.analyse(data, sets={"first": list(data.values.index[:40])}, out=tmp_path / "out")
    assert analysis.failures == {
        "mixl": "MemoryError: no room",
        "enrich-mixl": "It needs the step mixl.",
    }
    assert analysis.fit is None
    summary = summary_of(tmp_path / "out")
    assert (summary["model"], summary["converged"]) == ("mixl", False)
    assert summary["steps"] == ["effects", "screen", "enrich-effects"]
    assert "no room" in (tmp_path / "out" / "report.html").read_text()
    assert "multi-level" not in analysis.methods
    pd.testing.assert_frame_equal(
        oz.load(tmp_path / "out" / "effects").effects, oz.Effects().fit(data).effects
    )


def test_with_shuffled_labels_it_claims_nothing():
    data = example("effects")[0]
    sheet = data.samples.assign(condition=np.resize(data.factor("condition").unique(), 12))
    analysis = oz.analyse(data.values, samples=sheet)
    assert not (analysis.effects.effects["lfsr"] < 0.05).any()
    assert analysis.fit is None
    assert "The step screen has no result" in repr(analysis)


@pytest.mark.parametrize(("clusters", "chosen"), [(3, False), (range(2, 4), True)])
def test_the_methods_credit_bic_only_with_a_choice_that_it_made(clusters, chosen):
    analysis = oz.analyse(example("effects")[0], clusters=clusters, top=100)
    assert ("BIC" in analysis.methods) == chosen
    assert "the 100 that change most clearly" in analysis.methods
    assert "permuting" not in analysis.methods  # one factor has no levels to compare


def test_bad_input_is_refused_before_any_work(cli, monkeypatch):
    monkeypatch.setattr(oz.Effects, "fit", lambda *_, **__: pytest.fail("a fit began"))
    oz.simulate("effects").save("data")
    given = ["analyse", "data/counts.tsv", "--samples", "data/samples.tsv", "--out", "out"]
    assert "--samples" in cli(*given[:2], "--out", "out", code=2).output
    assert "absent.gmt" in cli(*given, "--sets", "absent.gmt", code=2).output
    assert "tissue" in cli(*given, "--condition", "tissue", code=2).output
    assert not Path("out").exists()


def write_counts(kind):
    if kind == "loglinear":
        hits = cohort(300, 20, 300, np.random.default_rng(0), planted=True)[0]
        lines = [f"T{tumour}\tG{gene}\tMissense_Mutation\n" for tumour, gene in np.argwhere(hits)]
        heading = "Tumor_Sample_Barcode\tHugo_Symbol\tVariant_Classification\n"
        Path("cohort.maf").write_text(heading + "".join(lines))
        return ["cohort.maf", "--top", 20]
    data = example("effects")[0]
    counts, sheet = data.values, data.samples
    if kind == "mbasic":
        counts = counts.set_axis([f"chr1:{at}000-{at}400" for at in range(1, len(counts) + 1)])
    if kind == "csimm":
        sheet = sheet.assign(study=np.repeat(["early", "late"], 6))
    counts.to_csv("counts.tsv", sep="\t", index_label="id")
    sheet.to_csv("sheet.tsv", sep="\t", index_label="sample")
    Path("sets.gmt").write_text("\t".join(["first", "na", *counts.index[:80]]) + "\n")
    return [
        "counts.tsv",
        "--samples",
        "sheet.tsv",
        "--sets",
        "sets.gmt",
        "--clusters",
        "3",
        "--seed",
        "4",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["mixl", "csimm", "mbasic", "loglinear"])
def test_the_printed_commands_write_the_same_tables(model, cli):
    printed = cli("analyse", *write_counts(model), "--out", "out").output
    summary = summary_of("out")
    assert (summary["model"], summary["failures"]) == (model, {})
    assert summary["methods"] in printed
    assert [path.name for path in Path("out").rglob("*.html")] == ["report.html"]
    Path("out").rename("first")
    for command in summary["commands"]:
        assert command in printed
        cli(*shlex.split(command)[1:])
    tables = sorted(Path("first").rglob("*.tsv"))
    assert {path.parent.name for path in tables} == set(summary["steps"])
    for path in tables:
        again = Path("out", *path.parts[1:])
        # Between commands the screened values pass through text, which rounds them.
        pd.testing.assert_frame_equal(
            *(pd.read_csv(each, sep="\t") for each in (path, again)), atol=0.02, rtol=1e-3
        )


def test_forcing_removes_the_steps_of_an_earlier_analysis(tmp_path):
    data, out = example("effects")[0], tmp_path / "out"
    oz.analyse(data, model="effects", sets={"first": list(data.values.index[:40])}, out=out)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(oz.InputError, match="force"):
        oz.analyse(data, model="effects", out=out)
    oz.analyse(data, model="effects", out=out, force=True)
    kept = {"effects", "notes.txt", "report.html", "summary.json"}
    assert {path.name for path in out.iterdir()} == kept
