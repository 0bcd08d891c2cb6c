import numpy as np
import pytest

from experiments.calibration.runner import ranks, uniformity


@pytest.mark.parametrize(("width", "passes"), [(1.0, True), (0.6, False)])
def test_ranks_are_uniform_only_for_the_exact_posterior(width, passes):
    def trial(seed):
        rng = np.random.default_rng(seed)
        mean = rng.normal()
        draws = (mean + rng.normal()) / 2 + width * rng.normal(0, 0.5**0.5, 100)
        return {"mean": (mean, draws), "sign": (mean > 0, draws > 0)}

    means, signs = zip(
        *([r["rank"] for r in ranks(trial, seed)] for seed in range(400)), strict=True
    )
    assert (uniformity(means) > 1e-3) == passes
    assert not passes or uniformity(signs) > 1e-3
