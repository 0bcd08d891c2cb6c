"""Simulation-based calibration of NUTS on MIX_L: two sub-clusters of one parent, in two levels."""

from functools import partial

import jax
import numpy as np
from numpyro import handlers

from experiments.calibration.nuts import nuts_trial
from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.program import make_layout, program
from omiczoo.models.mixl.structure import Design, Structure
from omiczoo.models.mixl.value.density import Values

_GENES = 40
_LAYOUT = make_layout(
    Structure(np.array([[0, 0], [0, 1]]), np.ones((2, 2), bool), np.array(0), np.zeros(2, bool)),
    Design(np.tri(2), np.arange(2), np.ones(2, bool)),
    Values(centre=np.zeros(2), spread=np.ones(2)),
)
_LATENT = ("weight", "shift", "slope", "log_spread")


@jax.jit
def _draw_prior(key: jax.Array) -> dict[str, jax.Array]:
    trace = handlers.trace(handlers.seed(program, key)).get_trace(_LAYOUT, genes=_GENES)
    return {name: site["value"] for name, site in trace.items()}


@jax.jit
def _quantities(sites: dict[str, jax.Array], values: jax.Array) -> dict[str, jax.Array]:
    mixture = Parameters(*(sites[name] for name in ("weight", "mean", "whitening", "variance")))
    return {
        "log-likelihood": _LAYOUT.variant.log_density(mixture, values).sum(),
        "shared mean": mixture.means[0, 0],
        "shared variance": mixture.variances[0, 0],
        "overall mean of the second level": mixture.weights @ mixture.means[:, 1],
        "larger weight": mixture.weights.max(),
    }


SAMPLERS = {
    "nuts": partial(
        nuts_trial,
        program=program,
        arguments={"layout": _LAYOUT},
        latent=_LATENT,
        observed="expression",
        draw_prior=_draw_prior,
        quantities=_quantities,
    )
}
