"""A fit that clusters genes by pattern."""

from typing import Any

import numpy as np

from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.pattern.draws import PatternDraws
from omiczoo.csimm.pattern.profiles import stored_patterns


class PatternFit(CSIMMFit):
    form = "pattern"
    _draws_class = PatternDraws

    def program_arguments(self) -> dict[str, Any]:
        patterns = stored_patterns(self.groups)
        return {"patterns": patterns, "power": float(patterns.power)}

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        return "each gene's whitened pattern", np.asarray(stored_patterns(self.groups).values)
