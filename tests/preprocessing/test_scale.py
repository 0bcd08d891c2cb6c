import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.preprocessing.scale import Scale, scale_of, to_log_scale

pytestmark = pytest.mark.filterwarnings("error::omiczoo.validation.errors.FitWarning")


def examples(seed):
    """Values of each kind, by the scale that they are on."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(6, 2.5, (400, 1)) + rng.normal(0, 0.4, (400, 6))
    counts = rng.poisson(2**logs * rng.uniform(0.5, 2, 6))
    shared = rng.random((400, 1)) < 0.6
    tpm = 2**logs / np.sum(2**logs, axis=0) * 1e6
    coded = np.where(rng.random(logs.shape) < 0.02, 999, np.abs(logs))
    return {
        "counts": [counts, counts + shared * rng.random(counts.shape), (counts + 2000) * shared],
        "linear": [tpm, 2**logs / 8],
        "intensity": [2 ** (logs + 18), np.where(logs > 3, 2 ** (logs + 8), 0).round()],
        "log": [
            *(logs, logs - 6, np.abs(logs).round(), np.log2(counts + 1), logs + 18, coded),
            *(100 * logs + 2000, 100 * rng.beta(0.3, 2, logs.shape), logs > 6),
        ],
    }


@pytest.mark.parametrize("seed", range(3))
def test_each_kind_of_value_is_told_apart(seed):
    for kind, matrices in examples(seed).items():
        found = [scale_of(oz.Matrix(pd.DataFrame(values, dtype=float))) for values in matrices]
        assert found == [kind] * len(matrices)


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        ("counts", np.log2(np.array([0.5, 3.5, 96.5]) / 100 * 1e6)),
        ("linear", [0, 2, np.log2(97)]),
        ("intensity", [np.nan, np.log2(3), np.log2(96)]),
        ("log", [0, 3, 96]),
    ],
)
def test_a_declared_scale_is_obeyed(scale, expected):
    logs, _ = to_log_scale(oz.Matrix(pd.DataFrame({"a": [0.0, 3, 96]}), scale=scale))
    np.testing.assert_allclose(logs.values["a"], expected)
    assert to_log_scale(logs)[0].values.equals(logs.values)


def test_a_guess_is_announced_and_a_negative_count_refused():
    counts, intensities = (pd.DataFrame(examples(0)[k][1]) for k in ("counts", "intensity"))
    for values, message in [(counts, "raw counts"), (intensities, "zeros.*missing")]:
        with pytest.warns(oz.FitWarning, match=message):
            to_log_scale(oz.Matrix(values))
    counts.iloc[2, 1] = -99
    with pytest.warns(oz.FitWarning, match="do not look like logarithms"):
        to_log_scale(oz.Matrix(counts))
    with pytest.raises(oz.InputError, match="-99 is negative"):
        to_log_scale(oz.Matrix(counts, scale="counts"))


def test_new_data_are_put_on_the_fitted_scale():
    counts = pd.DataFrame(examples(0)["counts"][0], columns=list("abcdef"), dtype=float)
    logs, scale = to_log_scale(oz.Matrix(counts, scale="counts"))
    scale = Scale.from_json(scale.to_json())
    rarest = counts.sum(axis=1).nsmallest(3).index
    pd.testing.assert_frame_equal(
        scale.apply(oz.Matrix(counts.loc[rarest])).values, logs.values.loc[rarest]
    )
    deeper = scale.apply(oz.Matrix(10 * counts)).values
    assert np.median(np.abs(deeper - logs.values)) < 0.02
    with pytest.warns(oz.FitWarning, match="do not look like those that were fitted"):
        Scale.from_json(None).apply(oz.Matrix(counts))
