"""From log values to the prior, and from the prior to every gene's effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from omiczoo.effects.contrasts import Comparisons, single_directions
from omiczoo.effects.noise import FEW_GENES, PRIOR_COUNT, Noise, fit_noise, weigh
from omiczoo.effects.rotation import SIGNIFICANCE, support
from omiczoo.inference.effects import kernel
from omiczoo.inference.effects.posterior import Columns, Posterior, posterior, summarise
from omiczoo.inference.em import Solutions, run_em
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take, to_host
from omiczoo.models.effects.density import Genes, Mixture
from omiczoo.preprocessing.linear import Values
from omiczoo.results.labelled import Groups, evenly

_MAX_ITERATIONS = 1000
_ROTATED_GENES = 200_000
_AXES = {
    "posterior": {
        "covariances": ("learned", "effect", "other_effect"),
        "directions": ("single", "effect"),
        "scales": ("scale",),
        "weights": ("stratum", "component", "scale"),
        "null_weight": ("stratum",),
    },
    "constant_data": {
        **dict.fromkeys(("depth", "sample_weight"), ("sample",)),
        **dict.fromkeys(("level", "trend"), ("knot",)),
        **dict.fromkeys(("prior_df", "prior_variance"), ("stratum",)),
        "cuts": ("cut",),
        "ratio_weight": ("ratio",),
        "adjusted": ("sample", "adjustment"),
        "subjects": ("sample", "subject"),
        "tested": ("sample", "effect"),
        "contrasts": ("contrast", "effect"),
        "profiles": ("condition", "effect"),
        "rotation_p": ("contrast",),
    },
}


class Learned(NamedTuple):
    """All that is needed to describe a gene."""

    mixture: Mixture
    noise: Noise
    columns: Columns
    contrasts: Float[np.ndarray, "contrasts effects"]
    profiles: Float[np.ndarray, "conditions effects"]
    rotation_p: Float[np.ndarray, " contrasts"]

    def variables(self, group: str) -> dict[str, Any]:
        arrays = (
            self.mixture._asdict() | self.noise._asdict() | self.columns._asdict() | self._asdict()
        )
        return {
            name: (axes, np.asarray(arrays[name], float)) for name, axes in _AXES[group].items()
        }

    @classmethod
    def stored(cls, groups: Groups) -> "Learned":
        point: xr.Dataset = groups["posterior"].isel(chain=0, draw=0)
        constants = groups["constant_data"]
        return cls(
            Mixture(*(point[name].values for name in Mixture._fields)),
            Noise(*(constants[name].values for name in Noise._fields)),
            Columns(*(constants[name].values for name in Columns._fields)),
            *(constants[name].values for name in cls._fields[3:]),
        )


def learn(
    values: Values, depth: np.ndarray, compared: Comparisons, run: Run
) -> tuple[Learned, Solutions]:
    tuning, columns = kernel.Tuning(), compared.columns
    noise = fit_noise(
        values[evenly(len(values), 2 * tuning.genes)],
        depth,
        columns,
        compared.condition.cat.codes.to_numpy(),
    )
    some = values[evenly(len(values), tuning.genes)]
    genes = to_host(kernel.whitened(statistics(noise, columns, some, run)))
    if len(some) < FEW_GENES:  # so heavy a ridge holds the one covariance at the identity
        tuning = tuning._replace(learned=1, ridge=1e4)
    elif columns.tested.shape[1] == 1:
        tuning = tuning._replace(learned=1)
    start = kernel.start(
        genes, single_directions(compared), len(noise.prior_df), tuning, run.generator(0)
    )
    limits: dict[str, Any] = {
        "tolerance": tuning.tolerance * len(some),
        "max_iterations": _MAX_ITERATIONS,
    }
    starts, overlapped = take(run.cast(start), None), run.workers > 1

    def meanwhile() -> Learned:
        # The conditions' weights were fitted to these very residuals, so the rotation does without.
        data = weigh(noise, values[evenly(len(values), _ROTATED_GENES)], columns)[0]
        ratio = float(np.median(data.subject_ratio))
        p = support(
            data.values, data.prior_squares, columns, ratio, compared.contrasts, run.generator(1)
        )
        early = Learned(start, noise, columns, compared.contrasts, compared.profiles, p)
        if overlapped:  # of no use yet, except that it compiles while EM does
            describe(early, values[: _block_size(early, early.contrasts, run)], run)
        return early

    def by_em() -> Solutions:
        return run_em(kernel.Kernel(tuning), genes, starts, run, **limits).best()

    jobs: list[Callable[[], Any]] = [by_em, meanwhile]
    end, early = run.map(lambda job: job(), jobs)
    return early._replace(mixture=end.parameters), end


def _block_size(learned: Learned, contrasts: np.ndarray, run: Run) -> int:
    components = len(learned.mixture.covariances) + 4
    each = 400 * max(contrasts.shape) * components + 8 * np.hstack(learned.columns).size
    return run.plan.block(max(2**24 // each, 16), each)


def statistics(noise: Noise, columns: Columns, values: Values, run: Run) -> Genes:
    return summarise(*run.cast((columns, weigh(noise, values, columns)[0])))


def describe(learned: Learned, values: Values, run: Run, contrasts: Any = None) -> Posterior:
    """In log2 units. Other `contrasts` than the fit's own have not been tested by rotation."""
    mixture, noise, columns = learned[:3]
    doubt = (
        np.where(learned.rotation_p > SIGNIFICANCE, learned.rotation_p, 0)
        if contrasts is None
        else 0
    )
    contrasts = learned.contrasts if contrasts is None else contrasts
    size = min(len(values), _block_size(learned, contrasts, run))
    of_conditions = (contrasts @ np.linalg.pinv(learned.profiles)).T

    def block(first: int) -> Posterior:
        some = values[np.minimum(first + np.arange(size), len(values) - 1)]
        data, unit = weigh(noise, some, columns)
        found = to_host(
            posterior(run.cast(mixture), summarise(*run.cast((columns, data))), run.cast(contrasts))
        )
        mean, sd, estimate, error = (x * unit[:, None] for x in (*found[:2], *found[3:5]))
        if not np.isnan(noise.depth).any():
            levels = (
                np.nanmean(some, axis=1)[:, None]
                + unit[:, None] * found.effects @ learned.profiles.T
            )
            damping = (np.log2(np.maximum(2**levels - PRIOR_COUNT, 0.5)) - levels) @ of_conditions
            sd = np.hypot(sd, damping)  # the prior count draws low counts together
        # As far as the samples leave a comparison in doubt, it is no change.
        sd = np.sqrt((1 - doubt) * (sd**2 + doubt * mean**2))
        lfsr = doubt + (1 - doubt) * found.lfsr
        return Posterior((1 - doubt) * mean, sd, lfsr, estimate, error, *found[5:])

    parts = run.map(block, range(0, len(values), size))
    return jax.tree.map(lambda *x: np.concatenate(x, dtype=float)[: len(values)], *parts)


def log_counts(counts: Values, depth: np.ndarray) -> Values:
    return np.log2(counts / 2**depth + PRIOR_COUNT)
