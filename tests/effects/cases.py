import jax
import numpy as np
from numpyro import handlers

from omiczoo.effects.estimation import describe
from omiczoo.inference.runtime import Run
from omiczoo.models.effects.program import program
from tests.case import Case, simulated


def densities(fit):
    """What the fit reports of its genes, under mixtures that the program has drawn."""
    arguments, ours, theirs = fit.program_arguments(), [], []
    for seed in range(2):

        def run(key):
            seeded = handlers.seed(program, key)
            site = handlers.trace(seeded).get_trace(**arguments)["genes"]
            return handlers.seed(program, key)(**arguments | {"genes": None}), site["fn"].log_factor

        mixture, factor = jax.jit(run)(jax.random.key(seed))
        learned = fit._learned._replace(mixture=mixture)
        ours.append(describe(learned, fit._logs.to_numpy(), Run()).log_density)
        theirs.append(factor)
    return ours, theirs


def assert_recovers(fit, truth):
    table, truth = fit.effects, truth.to_numpy().ravel()
    errors = [np.mean((table[name] - truth) ** 2) for name in ("log2_fold_change", "unshrunk")]
    assert errors[0] < 0.5 * errors[1]
    assert (table["lfsr"][np.abs(truth) > 1] < 0.05).mean() > 0.9


CASES = {"effects": Case(None, lambda seed: simulated("effects", seed), densities, assert_recovers)}
