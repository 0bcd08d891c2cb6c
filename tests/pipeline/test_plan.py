"""What `analyse` makes of a sheet, with nothing fitted."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.pipeline.plan import Choices, plan
from omiczoo.pipeline.sheet import Design, describe, lay_out, read_design

GENES, PEAKS = [f"gene{i}" for i in range(30)], [f"chr1:{i}000-{i}400" for i in range(1, 31)]
HOURS = ["0h", "2h", "12h"]


def crossed(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def matrix_of(sheet, ids=GENES):
    sheet = sheet.rename(index="s{}".format)
    counts = np.random.default_rng(0).poisson(200, (len(ids), len(sheet)))
    return oz.Matrix(pd.DataFrame(counts, ids, sheet.index), sheet)


def planned(sheet, ids=GENES, model=None, reference=None, **roles):
    matrix = matrix_of(sheet, ids)
    design = read_design(matrix, Design(**roles))
    choices = Choices(model, None, None, None, reference, [], {}, {})
    chosen = plan(matrix, design, lay_out(matrix, design, reference), choices)
    return design, chosen.model, {step.command: step.settings for step in chosen.steps}


PAIRED = crossed(drug=["taxol", "DMSO"], when=HOURS, Donor_ID=[1, 2, 3])
FOLLOWED = crossed(strain=["wt", "ko"], day=[0, 3, 7], rep=[1, 2, 3]).assign(
    mouse=lambda sheet: sheet["strain"] + sheet["rep"].astype(str)
)
STUDIES = crossed(study=[*"ABC"], kind=["heat", "control"], rep=[1, 2]).assign(
    condition=lambda sheet: sheet["study"] + "_" + sheet.pop("kind")
)
TISSUES = crossed(tissue=["liver", "lung", "skin"], replicate=[1, 2])


@pytest.mark.parametrize(
    ("sheet", "ids", "design", "model"),
    [
        (PAIRED, GENES, Design(("drug",), "when", block="Donor_ID"), "mixl"),
        (FOLLOWED, GENES, Design(("strain",), "day", subject="mouse"), "mixl"),
        (STUDIES, GENES, Design(("condition",), context="study"), "csimm"),
        (TISSUES, GENES, Design(("tissue",)), "mixl"),
        (TISSUES, PEAKS, Design(("tissue",)), "mbasic"),
        (TISSUES.head(4), GENES, Design(("tissue",)), "effects"),
        (crossed(strain=[*"abcdefghijklmno"], rep=[1, 2]), GENES, Design(("strain",)), "csimm"),
    ],
)
def test_each_design_gets_its_model(sheet, ids, design, model):
    assert planned(sheet, ids)[:2] == (design, model)


@given(st.permutations(range(len(PAIRED))), st.permutations(list(PAIRED)))
def test_the_order_of_the_sheet_changes_nothing(rows, columns):
    assert planned(PAIRED.loc[rows, columns]) == planned(PAIRED)


def test_the_control_is_the_reference_at_each_time():
    settings = planned(PAIRED)[2]
    assert settings["effects"]["contrast"] == (
        *(f"taxol:{hour} - DMSO:{hour}" for hour in HOURS),
        *(f"DMSO:{hour} - DMSO:0h" for hour in HOURS[1:]),
    )
    assert settings["mixl"]["level_order"] == ["DMSO"]
    assert {step["block"] for step in settings.values()} == {"Donor_ID"}


def test_a_compendium_compares_within_its_studies():
    wanted = tuple(f"{study}_heat - {study}_control" for study in "ABC")
    assert planned(STUDIES)[2]["effects"]["contrast"] == wanted


@pytest.mark.parametrize(
    ("sheet", "flag", "answer"),
    [
        (crossed(diet=[*"ab"], sex=[*"FM"], rep=[1, 2]), "--condition", {"condition": ("diet",)}),
        (crossed(group=[*"ab"], hour=[1, 2], day=[1, 2]), "--time", {"time": "hour"}),
        (crossed(group=[*"ab"], donor=[1, 2], batch=[1, 2]), "--block", {"block": "donor"}),
        (
            pd.DataFrame({"group": [*"aabbcc"], "patient": [1, 2, 1, 2, 3, 4]}),
            "--subject",
            {"subject": "patient"},
        ),
    ],
)
def test_doubt_names_the_flag_that_settles_it(sheet, flag, answer):
    with pytest.raises(oz.InputError, match=flag):
        planned(sheet)
    assert planned(sheet, **answer)[0]._asdict().items() >= answer.items()


def test_a_column_that_is_left_out_is_named():
    matrix = matrix_of(crossed(condition=[*"ab"], sex=[*"FM"], replicate=[1, 2]))
    design = read_design(matrix, Design())
    assert "ignores 'sex'" in " ".join(describe(design, lay_out(matrix, design, None)))


def test_any_choice_can_be_overruled():
    design, model, settings = planned(PAIRED, model="csimm", reference="taxol", block="none")
    assert (design.block, design.unused, model) == (None, ("Donor_ID",), "csimm")
    assert settings["effects"]["contrast"][0] == "DMSO:0h - taxol:0h"
    with pytest.raises(oz.InputError, match="Choose from"):
        planned(PAIRED, reference="water")
