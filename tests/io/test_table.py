import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.io.coerce import as_table

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")


def rows(table):
    return table.cells.to_numpy().tolist()


def test_levels_are_text_and_repeated_rows_add_up(write):
    table = oz.read_table(write("a,b,count\n10,None,2\n01,y,0\n1,y,1\n10,None,3\n9,y,1\n"))
    assert rows(table) == [["10", "None", 5], ["01", "y", 0], ["1", "y", 1], ["9", "y", 1]]
    assert list(table.cells["a"].cat.categories) == ["01", "1", "9", "10"]
    assert list(table.cells["b"].cat.categories) == ["None", "y"]
    assert table.cells["count"].dtype == np.int64


@pytest.mark.parametrize(
    "text",
    [
        "a\tb\nx\tu\ny\tu\nx\tu\n",
        "A survey\na\tb\nx\tu\ny\tu\nx\tu\n",
        '"a" "b"\n"1" "x" "u"\n"2" "y" "u"\n"3" "x" "u"\n',
        ",a,b\n0,x,u\n1,y,u\n2,x,u\n",
    ],
)
def test_one_row_per_observation(write, text):
    table = oz.read_table(write(text))
    assert (table.factors, rows(table)) == (["a", "b"], [["x", "u", 2], ["y", "u", 1]])


def test_a_level_is_not_mistaken_for_a_heading(write):
    assert oz.read_table(write("a\tb\n1\ty\tn\n2\tn\tn\n")).factors == ["a", "b"]
    assert oz.read_table(write("Survey, wave two\na,count\ny,3\nn,4\n")).total == 7


def test_one_factor(write):
    assert rows(oz.read_table(write("dose\nvery low\nhigh\nhigh\n"))) == [
        ["very low", 1],
        ["high", 2],
    ]


def test_na_is_a_level_with_a_warning(write):
    with pytest.warns(oz.FitWarning, match="'NA', which counts as a level"):
        assert rows(oz.read_table(write("region,count\nNA,2\nEU,1\n"))) == [["NA", 2], ["EU", 1]]


def test_counts_under_r_s_heading(write):
    with pytest.warns(oz.FitWarning, match="'Freq' was taken as the counts"):
        assert oz.read_table(write("a,b,Freq\nx,u,7\ny,u,2\n")).total == 9


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"a": [1, 2], "count": [3, 4]}).to_parquet(tmp_path / "t")
    assert rows(oz.read_table(tmp_path / "t")) == [["1", 3], ["2", 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,count\nx,1\ny,-1\n", "line 3, column 'count'.*negative"),
        ("a,count\nx,1\ny,2.5\n", "line 3.*fractional"),
        ("a,count\nx,1\ny,\n", "line 3.*missing"),
        ("a,count\nx,1\ny,1e300\n", "too large"),
        ("a,count\nx,1\ny,many\n", "'many' is not a number"),
        ("a;count\nx;1.200\n", "--decimal"),
        ("a,a\nx,u\n", "repeated column"),
        (",u,v\nx,1,2\ny,3,4\n", "first column has no name"),
        ("count\n1\n2\n", "no factors"),
        ("a,bmi\n" + "".join(f"x,2{i}.5\n" for i in range(6)), "'bmi' looks continuous"),
        ("a,age\n" + "".join(f"x,{i % 40}\n" for i in range(90)), "'age' looks continuous"),
        ("who,a\n" + "".join(f"p{i},x\n" for i in range(20)), "'who' looks like an id"),
    ],
    ids=range(12),
)
def test_faults(write, text, message):
    with pytest.raises(oz.InputError, match=message):
        oz.read_table(write(text))


CELLS = {("x", "u"): 40, ("x", "v"): 0, ("y", "u"): 7, ("y", "v"): 25}
LONG = "a,b,count\nx,u,40\nx,v,0\ny,u,7\ny,v,25\n"
LAYOUTS = {
    "another name": (LONG.replace("count", "people"), "'people' was taken as the counts"),
    "cross-tabulation": ("a,u,v\nx,40,0\ny,7,25\n", "cross-tabulation"),
    "R's cross-tabulation": ('"","u","v"\n"x",40,0\n"y",7,25\n', "cross-tabulation"),
    "with margins": ("a,u,v,Sum\nx,40,,40\ny,7,25,32\nSum,47,25,72\n", "margins|cross"),
    "addmargins": (LONG + "Sum,u,47\nSum,v,25\nx,Sum,40\ny,Sum,32\nSum,Sum,72\n", "margins"),
    "footer": (LONG + "Total,,72\n", "margins"),
    "bare footer": (LONG + ",,72\n", "margins"),
    "percentages": ("a,b,count,%\nx,u,40,55.6\nx,v,0,0\ny,u,7,9.7\ny,v,25,34.7\n", "proportional"),
    "no header": (LONG.partition("\n")[2], "taken as"),
}


@pytest.mark.parametrize(("text", "message"), LAYOUTS.values(), ids=LAYOUTS.keys())
def test_other_layouts_give_the_same_cells(write, text, message):
    with pytest.warns(oz.FitWarning, match=message):
        table = oz.read_table(write(text))
    assert {(a, b): count for a, b, count in rows(table)} == CELLS
    assert [len(table.cells[name].cat.categories) for name in table.factors] == [2, 2]


def test_a_cross_tabulation_in_memory_or_of_three_factors(write):
    crossed = pd.Series(CELLS).rename_axis(["a", "b"]).unstack()
    with pytest.warns(oz.FitWarning, match="cross-tabulation"):
        assert as_table(crossed).cells.set_index(["a", "b"])["count"].to_dict() == CELLS
        table = oz.read_table(write("s,a,u,v\nm,x,40,0\n,y,7,25\nf,x,1,2\n,y,3,4\n"))
    assert rows(table)[3] == ["m", "y", "v", 25]


def test_observations_with_numbers_for_levels_are_left_alone():
    codes = pd.DataFrame(np.random.default_rng(0).integers(0, 5, (200, 12)))
    for frame in (codes, codes[:8], codes.rename(index="p{}".format), codes.iloc[:, :2]):
        table = as_table(frame)
        assert (table.total, len(table.factors)) == frame.shape


def test_a_level_called_all_that_is_no_margin_stays(write):
    text = "a,b,count\n" + "None,u,1\nSome,u,4\nAll,u,2\nNone,v,1\nSome,v,1\nAll,v,5\n"
    assert oz.read_table(write(text)).total == 14


def test_missing_levels_are_kept(write):
    with pytest.warns(oz.FitWarning, match="'NA' in 'b' was taken as a missing value"):
        cells = oz.read_table(write("a,b\nx,u\n,v\ny,NA\n?,v\n")).cells
    assert [list(cells[name].cat.codes) for name in "ab"] == [[0, -1, 1], [0, 1, -1]]
    assert list(as_table(oz.Table(cells)).cells["count"]) == [1, 2, 1]


def test_hundreds_of_factors():
    rows = np.random.default_rng(0).integers(0, 2, (20, 300))
    table = as_table(pd.DataFrame(np.r_[rows, rows[:5]]))
    assert (len(table.factors), list(table.cells["count"])) == (300, [2] * 5 + [1] * 15)
