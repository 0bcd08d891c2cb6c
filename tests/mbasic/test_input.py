"""Bad settings and bad data are refused, by name, before any work."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from tests.support import invoke

COUNTS = pd.DataFrame([[0, 1, 9], [4, 7, 2], [1, 1, 0]], list("xyz"), ["a1", "a2", "b1"], float)
SHEET = pd.DataFrame({"condition": list("aab"), "run": list("pqq")}, COUNTS.columns)
DATA = oz.Matrix(COUNTS, SHEET)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "poisson"}, "family must be one of"),
        ({"states": 1}, "states must be a whole number of at least 2"),
        ({"states": 99}, "50 components"),
        ({"components": (1, 2, 2)}, "3 numbers for 2 states"),
        ({"family": "observed", "components": 2}, "no components"),
        ({"min_count": 3}, "'negbin' only"),
        ({"method": "se-hc", "tie": "cell"}, "cannot be tied"),
        ({"clusters": []}, "empty"),
        ({"cluster_by": "pattern", "family": "binomial"}, "'negbin' or 'lognormal'"),
        ({"cluster_by": "pattern", "tie": "cell", "states": 4}, "no 'states', 'tie'"),
        ({"cluster_by": "pattern", "fold_change": 1}, "above 1"),
        ({"depth": "reads"}, "need cluster_by='pattern'"),
        ({"family": "observed", "covariates": "gc"}, "covariates apply to"),
        ({"control_weight": 2}, "from 0 to 1"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(oz.InputError, match=message):
        oz.MBASIC(**settings)


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({"clusters": 4}, {}, r"more clusters \(4\) than loci"),
        ({}, {"values": -COUNTS}, "row 'x', column 'a2'.* -1 is negative"),
        ({}, {"values": COUNTS * np.nan}, "no values|missing"),
        ({}, {"control": -COUNTS}, "control.*negative"),
        ({}, {"totals": COUNTS}, "takes no totals"),
        ({"family": "negbin"}, {"values": COUNTS / 2}, "0.5 is fractional"),
        ({"family": "binomial"}, {}, "--totals"),
        ({"family": "binomial"}, {"totals": COUNTS.clip(upper=8)}, "9 is more than its total"),
        ({"family": "observed"}, {}, "9 is not one of the 2 states 0 to 1"),
        ({"family": "observed"}, {"values": COUNTS.clip(upper=1)}, "another replicate of 'a'"),
        ({"condition": "tissue"}, {}, "no column 'tissue'"),
        ({"tie": "run"}, {}, "varies among the replicates of 'a'"),
        ({"tie": "condition"}, {}, "no two conditions share"),
        ({"similar_to": "w"}, {}, "no locus 'w'"),
        ({"family": "negbin"}, {"values": COUNTS - 0.5}, "control has been subtracted.*--control"),
        ({"family": "observed"}, {"values": COUNTS.clip(upper=2)}, "ChromHMM.*write NA"),
        ({"covariates": "gc"}, {}, "no column 'gc'"),
        ({"offset": "m"}, {"annotation": COUNTS[["a1"]].set_axis(["m"], axis=1)}, "'x'.*positive"),
        ({"exclude": "black.bed"}, {}, "coordinates"),
        ({"cluster_by": "pattern", "depth": "run"}, {}, "'run' is not a positive number"),
        ({"cluster_by": "pattern"}, {"samples": SHEET.assign(condition="a")}, "two conditions"),
    ],
)
def test_bad_data(settings, changes, message):
    with pytest.raises(oz.InputError, match=message):
        oz.MBASIC(**{"clusters": 1} | settings).fit(replace(DATA, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": None}, "each sample is a condition of its own"),
        ({"values": COUNTS.clip(upper=1)}, "look like states"),
        ({"control": COUNTS.replace(9, np.nan)}, "1 values .* no matching control"),
        ({"values": COUNTS.assign(b1=np.nan)}, "'b1' have no values"),
        ({"samples": SHEET.assign(Antibody=list("pqq"))}, "--condition condition,Antibody "),
        ({"samples": SHEET.assign(replicate="1", run=list("pqp"))}, "differ in 'run'"),
        ({"values": pd.concat([COUNTS] * 20, ignore_index=True)}, "33% .* 0 .*--family negbin"),
    ],
)
def test_doubtful_data_are_pointed_out(changes, message):
    with pytest.warns(oz.FitWarning, match=message):
        oz.MBASIC(clusters=1).prepare(replace(DATA, **changes), None)


def test_observed_states_may_count_from_0_or_1():
    states, model = COUNTS.clip(upper=1), oz.MBASIC(family="observed", clusters=1)
    zero, one = (model.prepare(states + first, None).observations for first in (0, 1))
    np.testing.assert_array_equal(zero.cells.value, one.cells.value)


def test_the_command_exits_2_and_writes_nothing(tmp_path):
    (COUNTS / 2).to_csv(tmp_path / "counts.csv")
    SHEET.rename_axis("sample").to_csv(tmp_path / "sheet.csv")
    files = tmp_path / "counts.csv", "--samples", tmp_path / "sheet.csv"
    result = invoke("mbasic", *files, "--family", "negbin", "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert "counts.csv, row 'x', column 'a2'" in result.stderr
    assert not (tmp_path / "out").exists()


def test_the_commands_defaults_are_the_models():
    from omiczoo.cli.mbasic import command

    given = command.make_context("mbasic", ["counts.tsv"]).params
    assert oz.MBASIC(**{name: given[name] for name in oz.MBASIC()._to_json()}) == oz.MBASIC()
