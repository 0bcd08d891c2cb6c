import pytest
from hypothesis import given
from hypothesis import strategies as st

import omiczoo as oz
from omiczoo.mixl.times import order_times


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "times",
    [
        "-5|2.5|10",
        "day2|day10|day11",
        "Day-1|Day-3|Day-14",
        "D-7|D-1|D0|D2",
        "Day -3|Day -1",
        "0|30min|1h30min|2h|1d",
        "45 sec|1 min|10 mins|2 Hours",
        "30m|2h",
        "D0|D3|W2",
        "0,5h|1h",
    ],
)
def test_times_go_by_duration(times):
    assert order_times(times.split("|")[::-1]) == times.split("|")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", ["late|early", "E12|P0|E10", "3m|1w", "baseline|2h|4h"])
def test_other_labels_keep_the_sheets_order(times):
    assert order_times(times.split("|")) == times.split("|")


@pytest.mark.parametrize(
    ("times", "message"), [(["pre", "4h", "2h"], "--time-order"), (["60min", "1h"], "spell them")]
)
def test_a_doubtful_order_is_pointed_out(times, message):
    with pytest.warns(oz.FitWarning, match=message):
        assert order_times(times) == times


@given(st.lists(st.integers(1, 5000), min_size=2, max_size=8, unique=True))
def test_any_mix_of_units_sorts_as_its_minutes_do(minutes):
    names = {
        m: f"{m // 60}h" if m % 60 == 0 else f"{m * 60}s" if m % 2 else f"{m}min" for m in minutes
    }
    assert order_times(list(names.values())) == [names[m] for m in sorted(minutes)]
