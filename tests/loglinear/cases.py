from functools import partial

import numpy as np

import omiczoo as oz
from tests.case import Case, simulated


def sampled(seed):
    return *simulated("loglinear", seed)[:2], oz.LogLinear(method="ssvs")


def assert_recovers_terms(fit, truth):
    estimates = fit.tables()["terms"].set_index("term")["estimate"]
    estimates = estimates.reindex(truth.index, fill_value=0)
    error = np.linalg.norm(estimates - truth["coefficient"])
    assert error < 0.25 * np.linalg.norm(truth["coefficient"])


CASES = {
    "loglinear": Case("full", partial(simulated, "loglinear"), None, assert_recovers_terms),
    "ssvs": Case("full", sampled, None, assert_recovers_terms),
}
