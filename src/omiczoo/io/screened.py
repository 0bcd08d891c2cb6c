"""What a screen passes on with its genes, so that a later test can allow for their choice."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Screened:
    candidates: pd.DataFrame  # every gene that could have been kept, transformed
    rule: Mapping[str, Any]  # the screen's settings, in values that JSON can hold
