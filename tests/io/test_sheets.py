"""Sample sheets as pipelines and archives have them."""

import pytest

import omiczoo as oz

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")


def matrix(*names):
    return "\t".join(["id", *names]) + "\ng\t" + "\t".join(map(str, range(len(names)))) + "\n"


@pytest.mark.parametrize(
    ("columns", "sheet"),
    [
        (["a", "b"], "sample,fastq_1,group\nb,b1,y\na,a1,x\na,a2,x\n"),
        (["a.markdup.sorted.bam", "/x/bAligned.sortedByCoord.out.bam"], "sample,group\nb,y\na,x\n"),
        (["X1.a", "X2.a"], "sample,group\n2-a,y\n1-a,x\n"),
        (["SRR1", "SRR2"], "Run,Sample Name,group\nSRR2,GSM1,y\nSRR1,GSM1,x\n"),
        (["a.bam", "b.bam"], "SampleID,bamReads,group\ns2,reads/b.bam,y\ns1,reads/a.bam,x\n"),
        (["a_REP1.mLb.clN.bam", "a_REP2.mLb.clN.bam"], "sample,replicate,group\na,2,y\na,1,x\n"),
    ],
    ids=["lanes", "suffixes", "R's names", "SraRunTable", "DiffBind", "nf-core replicates"],
)
def test_samples_find_their_rows(write, columns, sheet):
    data = oz.read_matrix(write(matrix(*columns)), write(sheet, "sheet"))
    assert data.values.iloc[0].rename(data.factor("group")).to_dict() == {"x": 0, "y": 1}


def test_listed_only(write):
    path = write(matrix("a", "b", "c").replace("\t1", "\t#DIV/0!") + "h\t4\t5\t6\n")
    control, sheet = (
        write(matrix("c", "b", "a") + "h\t1\t1\t1\n", "control"),
        {"sample": ["c", "a"]},
    )
    with pytest.raises(oz.InputError, match=r"'b'.*--listed-only"):
        oz.read_matrix(control, sheet)
    data = oz.read_matrix(path, sheet, control=control, listed_only=True)
    assert data.values.loc["g"].to_dict() == {"a": 0, "c": 2}
    assert data.control.loc["g"].to_dict() == {"a": 2, "c": 0}
    with pytest.raises(oz.InputError, match="needs a sample sheet"):
        oz.read_matrix(control, listed_only=True)


@pytest.mark.parametrize("unit", ["", "h"])
@pytest.mark.parametrize("cell", ["n/a", "NaN", "#DIV/0!"])
def test_a_gap_among_hours_is_no_condition(write, cell, unit):
    sheet = write(f"sample,hour\na,0{unit}\nb,{cell}\nc,2{unit}\n", "sheet")
    with pytest.raises(oz.InputError, match="for 'b', which would become a condition"):
        oz.read_matrix(write(matrix("a", "b", "c")), sheet).factor("hour")


@pytest.mark.parametrize(("cell", "message"), [("-", "among numbers"), ("2.0", "two ways")])
def test_doubtful_hours(write, cell, message):
    sheet = write(f"sample,hour\na,0\nb,{cell}\nc,2\n", "sheet")
    with pytest.warns(oz.FitWarning, match=message):
        oz.read_matrix(write(matrix("a", "b", "c")), sheet).factor("hour")
