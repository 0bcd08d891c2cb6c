"""A file as people save it reads as the clean one does."""

import numpy as np
import pytest
from click.testing import CliRunner

import omiczoo as oz
from omiczoo.cli import main
from tests.io.forms import FORMS

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS.keys())

MATRIX = "gene\ta 1\tbé\nNA\t1.5\t-2.25\n007\tNA\t0\n1e5\t0.125\t12000\nSEPT2\t3\t4.75\n"
VALUES = [[1.5, -2.25], [np.nan, 0], [0.125, 12000], [3, 4.75]]
SHEET = "Sample\tStrain\thour\nbé\twild type\t0.5\na 1\tNone\t0\n"
TABLE = "drug\tsex\tCount\nNone\tmâle\t1200\nlow dose\tmâle\t0\nNone\tfemale\t3\n"


@every_form
@pytest.mark.parametrize("padding", [0, 700], ids=["short", "long"])
def test_matrix(write, form, padding):
    above = "".join(f"g{i}\t0.5\t{i}\n" for i in range(padding))
    values = oz.read_matrix(write(form(MATRIX.replace("\n", f"\n{above}", 1)))).values
    assert list(values.columns) == ["a 1", "bé"]
    assert list(values.index[padding:]) == ["NA", "007", "1e5", "SEPT2"]
    np.testing.assert_array_equal(values, [[0.5, i] for i in range(padding)] + VALUES)


@every_form
def test_sheet(write, form):
    matrix = oz.read_matrix(write(MATRIX), write(form(SHEET), "sheet"))
    assert list(matrix.factor("strain").items()) == [("bé", "wild type"), ("a 1", "None")]
    assert list(matrix.factor("HOUR")) == ["0.5", "0"]


@every_form
def test_table(write, form):
    assert oz.read_table(write(form(TABLE))).cells.to_dict("list") == {
        "drug": ["None", "low dose", "None"],
        "sex": ["mâle", "mâle", "female"],
        "count": [1200, 0, 3],
    }


@pytest.mark.parametrize("word", ["", "NA", " na ", "N/A", "#N/A", "NaN", "null", "None", "-", "."])
@pytest.mark.parametrize("form", ["clean", "semicolons and decimal commas"])
def test_missing_values(write, word, form):
    text = FORMS[form](MATRIX.replace("\tNA\t", f"\t{word}\t"))
    np.testing.assert_array_equal(oz.read_matrix(write(text)).values, VALUES)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,5", 1.5),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234", 1234),
        ("−2", -2),
        ("TRUE", 1),
    ],
)
def test_spellings_of_a_number(write, cell, value):
    assert oz.read_matrix(write(f"id\ta\tb\ng\t{cell}\t1\n")).values.iloc[0, 0] == value


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("id\ta\ng\t1,234\n", ".", 1234),
        ("id\ta\ng\t1,234\n", ",", 1.234),
        ("id;a\ng;1.234\n", ",", 1234),
    ],
)
def test_an_ambiguous_number_is_not_guessed(write, text, decimal, value):
    with pytest.raises(oz.InputError, match=r"line 2.*--decimal"):
        oz.read_matrix(write(text))
    assert oz.read_matrix(write(text), decimal=decimal).values.iloc[0, 0] == value


def test_a_western_code_page_is_read_with_a_warning(write):
    with pytest.warns(oz.FitWarning, match="line 1.*Windows-1252.*bé"):
        assert oz.read_matrix(write(MATRIX.encode("cp1252"))).values.columns[1] == "bé"


def test_another_script_needs_its_encoding(write):
    path = write(MATRIX.replace("bé", "образец").encode("cp1251"))
    with pytest.raises(oz.InputError, match=r"line 1.*--encoding"):
        oz.read_matrix(path)
    assert oz.read_matrix(path, encoding="cp1251").values.columns[1] == "образец"


@pytest.mark.parametrize("form", list(FORMS.values())[2::3], ids=list(FORMS)[2::3])
def test_a_command_gives_the_same_result(write, tmp_path, form):
    counts = np.random.default_rng(0).poisson(np.geomspace(20, 900, 8)[:, None], (8, 4))
    rows = "".join(f"g{i}\t" + "\t".join(map(str, row)) + "\n" for i, row in enumerate(counts))
    sheet = "sample\tcondition\na\twild type\nb\twild type\nc\tmâle\nd\tmâle\n"
    for out, save in (("clean", str), ("other", form)):
        paths = write(save(f"gene\ta\tb\tc\td\n{rows}")), write(save(sheet), "sheet")
        command = ["screen", paths[0], "--samples", paths[1], "--fdr", 1, "--out", tmp_path / out]
        assert CliRunner().invoke(main, list(map(str, command))).exit_code == 0
    for name in ("expression.tsv", "samples.tsv", "tests.tsv"):
        assert (tmp_path / "other" / name).read_bytes() == (tmp_path / "clean" / name).read_bytes()
