from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.mixl.conditions import average_replicates, checked_conditions, name_conditions
from omiczoo.mixl.designs import freeze_design, make_terms

STEPS, FIRST, SAME, NONE = np.tri(3), np.outer(np.ones(3), [1, 0, 0]), np.eye(3), np.zeros((3, 3))


def matrix_of(cells, values=None):
    names = [f"s{index}" for index in range(len(cells))]
    values = np.zeros((1, len(cells))) if values is None else values
    return oz.Matrix(
        pd.DataFrame(values, columns=names), pd.DataFrame(cells, names, ["strain", "minute"])
    )


def sheet_of(cells=None):
    cells = cells or [(strain, time) for strain in ("wt", "mut") for time in ("120", "0", "30")]
    return name_conditions(matrix_of(cells), "strain", "minute")


@pytest.mark.parametrize(
    ("design", "blocks", "meaning"),
    [
        ("I", [[SAME, NONE], [SAME, SAME]], "mut differs from wt at minute 30"),
        (
            "II",
            [[STEPS, NONE], [STEPS, STEPS]],
            "mut changes differently from wt between minute 0 and minute 30",
        ),
        ("III", [[STEPS, NONE], [FIRST, STEPS]], "mut changes between minute 0 and minute 30"),
        ("identity", [[SAME, NONE], [NONE, SAME]], "mut differs from zero at minute 30"),
    ],
)
def test_the_designs_are_the_papers(design, blocks, meaning):
    terms = make_terms(design, sheet_of(), "minute")
    np.testing.assert_array_equal(terms.design.matrix, np.block(blocks))
    assert terms.meanings[4] == meaning


def test_a_later_level_may_lack_a_time_but_the_first_may_not():
    cells = [("wt", "0"), ("wt", "1"), ("mut", "1")]
    assert make_terms("I", sheet_of(cells), "minute").names == ["wt:0", "wt:1", "mut-wt:1"]
    with pytest.raises(oz.InputError, match="no sample at minute 0"):
        make_terms("I", sheet_of(cells[::-1]), "minute")


def test_levels_and_times_take_an_explicit_order():
    matrix = matrix_of([(strain, time) for strain in "abc" for time in ("1.0", "2.0")])
    model = oz.MixL(level="strain", time="minute", level_order="c", time_order=[2, 1])
    assert " ".join(checked_conditions(matrix, model)["condition"][:4]) == "c:2.0 c:1.0 a:2.0 a:1.0"
    for setting in ({"level_order": "d"}, {"time_order": [1]}, {"shared_time": 3}):
        with pytest.raises(oz.InputError, match=next(iter(setting))):
            checked_conditions(matrix, replace(model, **setting))


@pytest.mark.parametrize(("design", "step"), [("II", [0, -1, 1]), ("III", [-1, 0, 1])])
def test_every_level_steps_from_a_shared_time(design, step):
    matrix = matrix_of([("none", "0"), ("wt", "6"), ("mut", "6")])
    sheet = name_conditions(matrix, "strain", "minute", shared_time="0")
    assert sheet["condition"].tolist() == ["wt:0", "wt:6", "mut:6"]
    terms = make_terms(design, sheet, "minute", "0")
    np.testing.assert_allclose(np.linalg.inv(terms.design.matrix)[2], step)
    assert terms.names[2].endswith(":0>6")


def test_a_batch_that_one_level_lacks_is_not_taken_for_a_difference():
    matrix = matrix_of([("wt", "a"), ("wt", "b"), ("mut", "b")], [[1, 4, 4]])
    averaged = average_replicates(matrix, name_conditions(matrix, "strain", None, block="minute"))
    np.testing.assert_allclose(averaged, [[3, 3]])


def test_replicates_are_averaged_over_those_present():
    values = [[1, 3, 7], [np.nan, 3, 7], [np.nan, np.nan, 7]]
    matrix = matrix_of([("wt", "0"), ("wt", "0"), ("mut", "0")], values)
    averaged = average_replicates(matrix, name_conditions(matrix, "strain", "minute"))
    np.testing.assert_array_equal(averaged, [[2, 7], [3, 7], [np.nan, 7]])


def test_a_users_design_is_matched_by_name_and_its_columns_find_their_level():
    sheet = sheet_of()
    frame = pd.DataFrame({"mutant": [0, 0, 0, 1, 1, 1], "base": 1}, sheet["condition"].to_numpy())
    for design in (frame[::-1], frame.set_axis(sheet.index)[::-1]):
        terms = make_terms(freeze_design(design), sheet, "minute")
        assert np.array(terms.names)[terms.design.usable].tolist() == ["base", "mutant"]
        np.testing.assert_array_equal(terms.design.matrix[:, [3, 0]], frame)
        assert np.linalg.matrix_rank(terms.design.matrix) == 6


@pytest.mark.parametrize(
    ("design", "message"),
    [(np.ones((6, 2)), "cannot be told apart"), (np.eye(5), "do not match"), ([["a"]], "numbers")],
)
def test_an_unusable_design_is_refused(design, message):
    with pytest.raises(oz.InputError, match=message):
        make_terms(freeze_design(design), sheet_of(), "minute")
