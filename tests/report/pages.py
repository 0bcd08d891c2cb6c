"""Fits and tables to put on a page."""

import numpy as np
import pandas as pd

import omiczoo as oz
from omiczoo.results.netcdf import FORMAT
from tests.support import SAVED

HOSTILE = "<img src=x onerror=alert(1)></script>$\\frac{$"


def saved(case):
    return oz.load(SAVED / f"format{FORMAT}" / case)


def assignments(rows):
    rng = np.random.default_rng(0)
    ids = [f"chr{c}:{s}-{s + 400}" for c, s in rng.integers(1, [23, 10**8], (rows, 2))]
    return pd.DataFrame(
        {"id": ids, "cluster": rng.integers(1, 101, rows), "probability": rng.random(rows)}
    )
