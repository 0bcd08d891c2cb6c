"""Files that R itself wrote, by r/make.R."""

from pathlib import Path

import numpy as np
import pytest

import omiczoo as oz
from omiczoo.io.formats.r import read_r_frames

pytest.importorskip("rdata")
pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")
R = Path(__file__).parent / "r"


@pytest.mark.parametrize("name", ["matrix", "frame", "sparse", "dgelist", "eset"])
def test_matrices(name):
    matrix = oz.read_matrix(R / f"{name}.rds")
    assert matrix.values.T.to_dict("list") == {"g1": [1, 2], "g2": [3, 4], "g3": [5, 6]}
    assert matrix.has_factor("group") == (name in ("dgelist", "eset"))


@pytest.mark.parametrize("name", ["experiment", "ranged", "exons", "subclass"])
def test_summarized_experiments(name):
    matrix = oz.read_matrix(R / f"{name}.rds")
    np.testing.assert_array_equal(matrix.values.loc[["g1", "g2"]], [[1, 2], [3, np.nan]])
    assert matrix.factor("group").to_dict() == {"a": "x", "end": "y"}
    assert oz.read_matrix(f"{R / name}.rds#twice").values.equals(2 * matrix.values)


def test_a_workspace_with_several_objects():
    path = R / "workspace.rda"
    assert list(read_r_frames(path)) == ["m", "sheet"]
    with pytest.raises(oz.InputError, match=r"workspace\.rda#m"):
        oz.read_matrix(path)
    assert oz.read_matrix(f"{path}#m", f"{path}#sheet").samples["hour"].tolist() == ["0.5", ""]


@pytest.mark.parametrize("name", ["table.rds", "flat.txt"])
def test_contingency_tables(name):
    counts = oz.read_table(R / name).cells.set_index(["a", "b", "c"])["count"]
    assert (counts.sum(), counts["x", "p q", "2"], counts["y", "s", "1"]) == (78, 8, 5)


def test_a_published_workspace(shared):
    folder = shared / "data/originals"
    matrix = oz.read_matrix(folder / "countsTable.rda", folder / "experiment.rda")
    assert (matrix.values.loc["peak2", "s3"], matrix.factor("timepoint")["s3"]) == (91, "40h")
