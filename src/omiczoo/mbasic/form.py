"""All that the model asks of a form. What a result asks is in `MBASICFit`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from omiczoo.inference.runtime import Run
from omiczoo.io.data import Matrix
from omiczoo.mbasic.fit import MBASICFit
from omiczoo.mbasic.prepare import Prepared
from omiczoo.mbasic.settings import MBASICSettings
from omiczoo.preprocessing.intake import Taken


class Scenario(NamedTuple):
    """The arguments of `simulate` that are not the model's settings."""

    loci: int
    condition: np.ndarray
    singletons: float
    separation: float
    fidelity: float
    tied: int
    unchanged: float
    mean_count: float
    kind: str | None
    covariate: Any


class Form(NamedTuple):
    take_in: Callable[[MBASICSettings, Matrix, Sequence[str | None]], Taken]
    prepare: Callable[[MBASICSettings, Matrix], Prepared]
    memory: Callable[[MBASICSettings, Prepared], int]  # in bytes, beyond what both forms need
    search: Callable[[MBASICSettings, Any, Run], Any]  # what every process runs
    estimate: Callable[[MBASICSettings, Prepared, Run], MBASICFit]
    # To a function that draws the values, states and clusters of some of the loci.
    drawer: Callable[[MBASICSettings, Scenario, np.random.Generator, Run], Callable[[slice], Any]]
