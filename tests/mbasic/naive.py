"""MBASIC's likelihood written straight from the paper, with SciPy's densities."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from omiczoo import Matrix
from omiczoo.core.simulation import Simulation


def density(family, parameters, y, control=None, totals=None, shift=0):
    """One component's density at y. `control` is relative, and None outside the lowest state."""
    scale = 1 if control is None else control
    if family == "lognormal":
        return stats.norm.pdf(np.log1p(y), parameters[0] * scale, parameters[1]) / (1 + y)
    if family == "student-t":
        mean, spread, df = parameters
        return stats.t.pdf(np.log1p(y), df, mean * scale, spread) / (1 + y)
    if family == "negbin":
        mean, size = parameters
        return stats.nbinom.pmf(y - shift, size, size / (size + (mean - shift) * scale))
    if family == "binomial":
        return stats.binom.pmf(y, totals, parameters[0])
    if family == "beta-binomial":
        p, concentration = parameters
        return stats.betabinom.pmf(y, totals, p * concentration, (1 - p) * concentration)
    raise ValueError(family)


def state_likelihood(
    family, natural, shares, state_of, condition, y, control, totals, minimum, weight=1
):
    """(loci, conditions, states), from `natural` as (parameters, samples, components)."""
    result = np.ones((len(y), max(condition) + 1, max(state_of) + 1))
    if control is not None:
        control = np.log1p(control) if family in ("lognormal", "student-t") else 1 + control
        control = 1 - weight + weight * control / control.mean(axis=0)
    for sample, state in product(range(y.shape[1]), range(result.shape[2])):
        values, mixture = y[:, sample], 0
        for component in np.flatnonzero(np.equal(state_of, state)):
            if family == "observed":
                mixture = values == state
                continue
            mixture = mixture + shares[sample, component] * density(
                family,
                natural[:, sample, component],
                values,
                control[:, sample] if control is not None and state == 0 else None,
                None if totals is None else totals[:, sample],
                minimum * (state > 0),
            )
        uninformative = np.isnan(values) | (False if totals is None else totals[:, sample] == 0)
        result[:, condition[sample], state] *= np.where(uninformative, 1, mixture)
    return result


def enumerate_states(likelihood, profiles, weights):
    """Sum over every pattern of states. Returns log-likelihoods, memberships and states."""
    loci, conditions, states = likelihood.shape
    joint, marginal = np.zeros((loci, len(weights))), np.zeros(likelihood.shape)
    each = np.arange(conditions)
    for pattern in product(range(states), repeat=conditions):
        prior = weights * profiles[..., each, pattern].prod(axis=-1)
        term = likelihood[:, each, pattern].prod(axis=1)[:, None] * prior
        joint += term
        marginal[:, each, pattern] += term.sum(axis=1)[:, None]
    total = joint.sum(axis=1)
    return np.log(total), joint / total[:, None], marginal / total[:, None, None]


def of_fit(fit, data):
    """The likelihood of each state, and the groups' profiles and weights, from a fit's output."""
    posterior = fit.to_arviz()["posterior"].isel(chain=0, draw=0)
    table, sheet = fit.distributions, data.samples
    names = list(posterior["parameter"].values)
    natural = table[names].to_numpy().T.reshape(len(names), len(sheet), -1)
    shares = np.reshape(table.get("share", np.ones(len(table))), natural.shape[1:])
    condition = fit.states().columns.get_indexer(sheet["condition"])
    y, control, totals = (
        None if frame is None else frame[sheet.index].to_numpy()
        for frame in (data.values, data.control, data.totals)
    )
    state_of = table["state"].to_numpy()[: natural.shape[2]] - 1
    model, weight = fit.settings, 1
    if "control_weight" in table:
        weight = table["control_weight"].to_numpy()[:: natural.shape[2]]
    likelihood = state_likelihood(
        model.family,
        natural,
        shares,
        state_of,
        condition,
        y,
        control,
        totals,
        model.min_count,
        weight,
    )
    return likelihood, posterior["profile"].values, posterior["weight"].values


def simulate(model):
    """400 loci in 5 conditions with uneven replicates, missing cells and zero covariates."""
    generator, condition = np.random.default_rng(0), np.array([0, 0, 1, 2, 2, 2, 3, 3, 4])
    usual = np.array([[0, 0, 1, 1, 0], [1, 0, 0, 1, 1]])[np.arange(400) % 2] * (model.states - 1)
    stray = generator.integers(model.states, size=usual.shape)
    states = np.where(generator.random(usual.shape) < 0.3, stray, usual)
    level = states[:, condition] / (model.states - 1)
    if "binomial" in model.family:
        totals = generator.poisson(25, level.shape) * (generator.random(level.shape) > 0.03)
        mean = 0.15 + 0.7 * level
        parts = {"values": generator.binomial(totals, generator.beta(40 * mean, 40 - 40 * mean))}
        parts["totals"] = totals
    else:
        control = generator.poisson(3, level.shape)
        mean = np.where(level, generator.choice([40, 200], level.shape), 2 + control)
        parts = {"values": generator.negative_binomial(6, 6 / (6 + mean)), "control": control}
    parts["values"] = np.where(generator.random(level.shape) < 0.05, np.nan, parts["values"])
    sheet = pd.DataFrame({"condition": np.array(list("abcde"))[condition]}, list("rstuvwxyz"))
    ids = [f"locus{index}" for index in range(400)]
    frames = {name: pd.DataFrame(part, ids, sheet.index, float) for name, part in parts.items()}
    truth = pd.DataFrame(states + 1, ids, list("abcde"))
    return Simulation(Matrix(samples=sheet, **frames), truth, model)
