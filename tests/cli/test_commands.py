"""The commands as a user runs them: bad input, result folders and interruptions."""

import signal
import time

import pytest

import omiczoo as oz
from tests.cli.commands import CSIMM, MBASIC, MIXL, SSVS, edit, run
from tests.support import assert_same_fit, contents, finish, launch

pytestmark = pytest.mark.usefixtures("example_files")


@pytest.mark.parametrize(
    ("command", "change", "named"),
    [
        ("loglinear absent.tsv", None, "absent.tsv"),
        (MIXL, ("mixl/expression.tsv", 3, 2, "oops"), "oops"),
        (CSIMM, ("csimm/samples.tsv", 0, 0, "stranger"), "c1t1r1"),
        (f"{MBASIC} --clusters 3", ("mbasic/counts.tsv", 3, 2, "-4"), "-4"),
        (f"{MBASIC} --clusters 3", ("mbasic/counts.tsv", 3, 2, "2.5"), "2.5"),
        (SSVS, ("loglinear/table.tsv", 1, -1, "-1"), "-1"),
        (f"{MIXL} --clusters 9000", None, "genes"),
        (f"{MBASIC} --clusters 9000", None, "clusters"),
        (f"{MIXL} --clusters 5:3", None, "5:3"),
        (f"{MIXL} --level colour", None, "colour"),
        (f"{SSVS} --seed -1", None, "seed"),
        (f"{SSVS} --device gpu:99", None, "gpu:99"),
        (f"{CSIMM} --draws 1000000000", None, "GB"),
        ("simulate mixl --set colour=red", None, "colour"),
        ("report mixl", None, "result.nc"),
    ],
)
def test_bad_input_exits_2_names_the_cause_and_writes_nothing(command, change, named, tmp_path):
    if change:
        edit(*change)
    result = run(f"{command} --out out")
    assert (result.exit_code, result.stdout) == (2, "")
    assert named in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("out", ["mixl", "mixl/samples.tsv/below", "/proc/out"])
def test_an_unusable_out_is_found_before_the_data_are_read(out):
    result = run(f"loglinear absent.tsv --out {out}")
    assert result.exit_code == 2
    assert out in result.stderr


def test_no_report_writes_the_tables_and_removes_an_earlier_page(tmp_path):
    assert run("loglinear loglinear/table.tsv --out out").exit_code == 0
    before = contents(tmp_path / "out")
    result = run("loglinear loglinear/table.tsv --out out --no-report --force")
    after = contents(tmp_path / "out")
    assert set(before) - set(after) == {"report.html"}
    assert after["terms.tsv"] == before["terms.tsv"]
    assert "report.html" not in result.stdout + after["summary.json"].decode()


@pytest.mark.slow
def test_a_finished_sampler_is_guarded_and_can_be_extended(tmp_path):
    out = tmp_path / "out"
    first = run(f"{SSVS} --draws 300 --out out")
    assert first.exit_code == 0
    assert "report.html" in first.stdout
    assert "%" in first.stderr
    before = contents(out)
    for refused, named in [
        ("--draws 300", "--force"),
        ("--draws 200 --resume", "draws was 300"),
        ("--draws 300 --seed 1 --resume", "seed was 0"),
        ("--draws 300 --slab-variance 2 --resume", "slab_variance"),
        ("--draws 300 --seed -1 --force", "seed"),
    ]:
        result = run(f"{SSVS} {refused} --out out")
        assert result.exit_code == 2
        assert named in result.stderr
        assert contents(out) == before

    assert run(f"{SSVS} --draws 500 --out out --resume").exit_code == 0
    assert_same_fit(oz.load(out), oz.LogLinear(method="ssvs", draws=500).fit("loglinear/table.tsv"))
    edit("loglinear/table.tsv", 1, -1, "12345")
    assert "data changed" in run(f"{SSVS} --draws 500 --out out --resume").stderr

    (out / "report.html").unlink()
    assert run("report out").exit_code == 0
    assert "What was found" in (out / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "stop", "code"),
    [
        (f"{MIXL} --clusters 2:6", signal.SIGKILL, -9),
        (f"{MBASIC} --clusters 2:6", signal.SIGINT, 130),
        (f"{CSIMM} --chains 4 --warmup 300 --thin 4", signal.SIGKILL, -9),
    ],
    ids=["mixl", "mbasic", "csimm"],
)
def test_a_stopped_run_resumes_to_the_unbroken_result(command, stop, code, tmp_path):
    # A background job ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = launch(*command.split(), "--out", "out")
    while process.poll() is None and not list(tmp_path.glob("out/.checkpoint/*.npz")):
        time.sleep(0.005)
    process.send_signal(stop)
    finish(process, code)
    assert not (tmp_path / "out" / "result.nc").exists()
    assert "unfinished" in run(f"{command} --out out").stderr
    assert run(f"{command} --out out --resume").exit_code == 0
    assert run(f"{command} --out unbroken").exit_code == 0
    assert_same_fit(oz.load("out"), oz.load("unbroken"))


@pytest.mark.slow
def test_a_terminal_without_greek_letters_still_gets_the_findings(tmp_path):
    (tmp_path / "table.tsv").write_text("α\tβ\tcount\na\ta\t90\na\tb\t9\nb\ta\t8\nb\tb\t80\n")
    words = ["loglinear", tmp_path / "table.tsv", "--out", tmp_path / "out"]
    assert "\\u03b1" in finish(launch(*words, PYTHONIOENCODING="cp1252"))[0]
