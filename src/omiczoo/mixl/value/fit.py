"""A fit that clusters genes by value, and leaves out those with wild values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mixl.value.kernel import ByValue
from omiczoo.inference.mixl.value.outliers import Envelope, find_envelope
from omiczoo.mixl.checks import check_values
from omiczoo.mixl.designs import Terms
from omiczoo.mixl.fit import MixLFit
from omiczoo.mixl.form import Admitted, Form, Genes, Values
from omiczoo.models.mixl.structure import COVARIANCES

_SAME_SHAPE = 0.9  # a correlation
_MOSTLY_BASELINE = 8  # a ratio of variances between clusters
_STRONGER = 1.3  # a ratio of amplitudes


class ValueForm(Form):
    kernel, covariances, background = ByValue(), COVARIANCES, False
    clustered, basis, quantity = "", "expression", "expression"
    remedies = "ask for fewer, or cluster by pattern"

    def admit(self, values: pd.DataFrame, terms: Terms, clusters: int, source: str) -> Admitted:
        constants = xr.Dataset()
        if envelope := find_envelope(values.dropna(how="all").to_numpy()):
            constants["envelope_centre"] = "condition", envelope.centre
            constants["envelope_covariance"] = ("condition", "other_condition"), envelope.covariance
            constants.attrs["envelope_radius"] = float(envelope.radius)
        if (aside := self.set_aside(values.to_numpy(), constants)).any():
            check_values(values[~aside], clusters, source)
        reason = "lie far outside all the others, so check them for errors or codes such as -99"
        return Admitted(aside, reason, terms, constants)

    def set_aside(self, values: Values, model: xr.Dataset) -> Genes:
        if not self.can_set_aside(model):
            return np.zeros(len(values), bool)
        centre, covariance = model["envelope_centre"].values, model["envelope_covariance"].values
        return Envelope(centre, covariance, float(model.attrs["envelope_radius"])).excludes(values)

    def can_set_aside(self, model: xr.Dataset) -> bool:
        return "envelope_centre" in model

    def unexpected(self, pinned: np.ndarray, *, centred: bool) -> np.ndarray:
        return pinned if len(pinned) > centred else pinned[:0]

    def remarks(self, means: np.ndarray) -> Iterator[str]:
        """Most clusters have a twin: the same shape, at another amplitude or baseline."""
        if len(means) < 2 or means.shape[1] < 3:
            return
        baseline, amplitude = means.mean(axis=1), means.std(axis=1)
        centred = means - baseline[:, None]
        alike = centred @ centred.T >= _SAME_SHAPE * means.shape[1] * np.outer(amplitude, amplitude)
        stronger = amplitude[:, None] > _STRONGER * amplitude
        higher = baseline[:, None] - baseline > np.maximum(amplitude[:, None], amplitude)
        twins = alike & (stronger | higher)
        if (count := np.sum((twins | twins.T).any(axis=1))) > len(means) / 2:
            how = f"{count} of the {len(means)} have the shape of another"
        elif baseline.var() > _MOSTLY_BASELINE * centred.var(axis=0).mean():
            how = "their baselines vary far more than their shapes"
        else:
            return
        yield (
            f"The clusters are mostly set apart by strength: {how}. To group genes by shape alone, "
            'use --cluster-by pattern (cluster_by="pattern" in Python).'
        )


class ValueFit(MixLFit):
    form = "value"
    _form = ValueForm()
