"""Simulation-based calibration of CSIMM's sampler, with replicates and a missing value."""

import jax
import numpy as np

from omiczoo.execution.resources import make_run
from omiczoo.inference.csimm.value.kernel import CSIMMSampler
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.trees import take
from omiczoo.models.csimm.design import Design
from omiczoo.models.csimm.value import simulate
from omiczoo.models.csimm.value.density import Parameters, Profiles, log_likelihood
from omiczoo.models.csimm.value.profiles import summarise

GENES = 8
DESIGN = Design(np.array([0, 0, 0, 1, 1]), np.array([0, 0, 1, 0, 1]))
SCHEDULE = Schedule(chains=1, warmup=200, draws=39, thin=16)


@jax.jit
def quantities(profiles: Profiles, parameters: Parameters) -> dict[str, jax.Array]:
    return {
        "log-likelihood": log_likelihood(profiles, parameters).sum(),
        "global clusters": (parameters.global_sizes > 0).sum(),
        "local clusters": (parameters.local_sizes > 0).sum(),
        "global concentration": parameters.hyper.global_concentration,
        "typical variance": parameters.hyper.variance[1],
    }


def trial(replicate: int) -> dict[str, tuple[float, np.ndarray]]:
    run = make_run(seed=replicate)
    generator = run.generator()
    hyper = simulate.draw_hyperparameters(generator, DESIGN)
    truth = simulate.draw_parameters(generator, DESIGN, GENES, hyper)
    values = simulate.draw_values(generator, DESIGN, truth)
    values[0, 0] = np.nan
    profiles = summarise(values, DESIGN, floor=0)
    with run.scope():
        sampler = CSIMMSampler(missing=True, replicated=True)
        draws = take(run_chains(sampler, profiles, SCHEDULE, run).draws.parameters, 0)
        true = quantities(profiles, truth)
        sampled = jax.vmap(quantities, (None, 0))(profiles, draws)
    return {name: (float(true[name]), np.asarray(sampled[name])) for name in true}


SAMPLERS = {"gibbs": trial}
