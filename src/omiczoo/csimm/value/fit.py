"""A fit that clusters genes by value."""

from typing import Any

import numpy as np

from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.value.draws import ValueDraws
from omiczoo.validation.errors import listing


class ValueFit(CSIMMFit):
    form = "value"
    _draws_class = ValueDraws

    def program_arguments(self) -> dict[str, Any]:
        layout, floor = self._draws.layout, self.settings.variance_floor
        values = layout.standardise(self._draws.values)
        return layout.design._asdict() | {"values": values, "variance_floor": floor}

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        layout, kind = self._draws.layout, "expression in each sample"
        if centred := sorted(layout.samples[layout.centred]):
            kind += f", centred within {len(set(layout.context[layout.centred]))} contexts that"
            kind += f" hold {listing(centred, 3)}"
        return kind, self._draws.values[:, np.argsort(layout.samples)]
