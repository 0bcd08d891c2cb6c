"""Data that are already in memory."""

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.io.coerce import as_matrix, as_table

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")

FRAME = pd.DataFrame({"a": [1, 3], "b": [2, 4]}, ["g1", "g2"])
SHEET = pd.DataFrame({"hour": [30.0, 0.5]}, ["b", "a"])


@pytest.mark.parametrize(
    "data",
    [FRAME, FRAME.reset_index(), FRAME.astype(str), FRAME.astype("Int64"), FRAME.assign(Length=7)],
)
def test_frames(data):
    matrix = as_matrix(data, SHEET)
    assert matrix.values.equals(FRAME.astype(float))
    assert matrix.samples.to_dict() == {"hour": {"b": "30", "a": "0.5"}}


def test_a_matrix_built_by_hand_is_normalised_and_not_changed():
    values = pd.DataFrame([[1, 2], [3, 4]], [7, 8], [0, 30])
    sheet = pd.DataFrame({"sample": [30, 0], "dose": [1, 2]})
    matrix = as_matrix(oz.Matrix(values, sheet, control=10 * values.iloc[::-1, ::-1]))
    assert matrix.values.to_dict() == {"0": {"7": 1, "8": 3}, "30": {"7": 2, "8": 4}}
    assert matrix.control.equals(10 * matrix.values)
    assert matrix.factor("Dose").to_dict() == {"30": "1", "0": "2"}
    assert list(values.index) == [7, 8]
    assert as_matrix(matrix).samples.equals(matrix.samples)


def test_an_array_takes_the_sheet_in_order():
    masked = np.ma.masked_equal([[1, 2], [3, 4]], 3)
    matrix = as_matrix(oz.Matrix(masked, SHEET, totals=np.full((2, 2), 9)))
    np.testing.assert_array_equal(matrix.values["b"], [1, np.nan])
    assert matrix.totals.shape == (2, 2)
    assert list(as_matrix(np.eye(2), {"group": ["x", "y"]}).factor("group")) == ["x", "y"]


def test_anndata_is_transposed_and_keeps_its_own_sample_column():
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(FRAME.T.astype(float))
    data.obs["sample"] = ["donor", "donor"]
    matrix = as_matrix(data)
    assert matrix.values.equals(FRAME.astype(float))
    assert matrix.factor("sample").to_dict() == {"a": "donor", "b": "donor"}


@pytest.mark.parametrize(
    ("data", "sheet", "message"),
    [
        (FRAME.replace(4, np.inf), None, "row 'g2', column 'b'.*infinite"),
        (FRAME.assign(b=[2, "x"]), None, "row 'g2', column 'b': 'x'"),
        (FRAME.set_axis([1, "1"]), None, "repeated id"),
        (FRAME.set_axis(["g", None]), None, "row 2 has no name"),
        (FRAME.iloc[:0], None, "no values"),
        (FRAME.T, SHEET, "transposed"),
        (FRAME, 3, "samples must be"),
        (np.eye(3), SHEET, "shape"),
        (np.ones(3), None, "two dimensions"),
        (None, None, "NoneType"),
        (oz.Table(pd.DataFrame()), None, "contingency"),
    ],
)
def test_faults_of_a_matrix(data, sheet, message):
    with pytest.raises(oz.InputError, match=message):
        as_matrix(data, sheet)


def test_tables():
    observations = pd.DataFrame({"x1": [0, 0, 0, 1], "x2": [0, 1, 1, 1]})
    expected = {("0", "0"): 1, ("0", "1"): 2, ("1", "1"): 1}
    for data in observations, oz.Table(observations), observations.value_counts(), [[1, 2], [0, 1]]:
        cells = as_table(data).cells
        assert cells[cells["count"] > 0].set_index(["x1", "x2"])["count"].to_dict() == expected


def test_declared_levels_keep_their_order_even_if_unused():
    table = as_table(pd.DataFrame({"a": pd.Categorical([1, 1, 3], [3, 2, 1])}))
    assert list(as_table(table).cells["a"].cat.categories) == ["3", "2", "1"]
    assert list(table.cells["count"]) == [2, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [([[1, -1]], "negative"), (7, "Cannot")],
)
def test_faults_of_a_table(data, message):
    with pytest.raises(oz.InputError, match=message):
        as_table(data)
