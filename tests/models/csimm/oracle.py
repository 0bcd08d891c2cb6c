"""The model written the slow and obvious way, with SciPy, and small cases to try it on."""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

from omiczoo.models.csimm.design import Design
from omiczoo.models.csimm.value.density import Hyperparameters
from omiczoo.models.csimm.value.simulate import draw_parameters, draw_values

DESIGNS = {
    "plain": Design(np.array([0, 0, 1]), np.array([0, 1, 0])),
    # Only the first context has replicates, and its conditions have unequal numbers of them.
    "replicated": Design(np.array([0, 0, 0, 0, 0, 1]), np.array([0, 0, 0, 1, 1, 0])),
    "simple": Design(np.array([0, 0]), np.array([0, 1])),
}
GENES = 5
FLOOR = 0.02
NEIGHBOURS = (np.arange(GENES)[:, None] + [0, 1, 3, 2]).astype(np.int32) % GENES


def gaps(name):
    missing = np.zeros((GENES, len(DESIGNS[name].context)), bool)
    if name != "plain":
        missing[0, 0] = missing[1, -1] = True
    if name == "replicated":
        missing[2, 3:5] = True
    return missing


def example(name, seed=0):
    """Values and the parameters behind them, under moderate hyperparameters."""
    design, generator = DESIGNS[name], np.random.default_rng(seed)
    real = design.sizes > 0
    by_context = [np.linspace(low, 1.3 * low, len(real)) for low in (0.8, 4.0, 0.3, 5.0, 0.6)]
    hyper = Hyperparameters(0.3 * real, *by_context, np.array(1.7), np.array(1.2))
    parameters = draw_parameters(generator, design, GENES, hyper)
    values = draw_values(generator, design, parameters)
    return np.where(gaps(name), np.nan, values), parameters


def log_crp(labels, concentration):
    sizes = np.unique(labels, return_counts=True)[1]
    tables = len(sizes) * np.log(concentration) + gammaln(sizes).sum()
    return tables + gammaln(concentration) - gammaln(concentration + len(labels))


def precision_prior(degrees, variance):
    return stats.gamma(degrees / 2, scale=2 / (degrees * variance))


def log_joint(values, design, parameters, floor):
    hyper, nested = parameters.hyper, len(design.sizes) > 1
    inverse_chi2, occupied = stats.invgamma(0.5, scale=0.5), np.unique(parameters.global_labels)
    total = inverse_chi2.logpdf(hyper.local_concentration)
    if nested:
        total += inverse_chi2.logpdf(hyper.global_concentration)
        total += log_crp(parameters.global_labels, hyper.global_concentration)
    for context, sizes in enumerate(design.sizes):
        labels, centre = parameters.local_labels[context], hyper.centre[context, sizes > 0]
        tau = hyper.centre_precision[context]
        total += log_crp(labels[occupied], hyper.local_concentration)
        total += stats.norm.logpdf(centre).sum() + stats.chi2(1).logpdf(tau)
        slots = np.unique(labels[occupied])
        total += (
            stats.norm(centre, tau**-0.5)
            .logpdf(parameters.means[context, slots][:, sizes > 0])
            .sum()
        )
        families = [(parameters.precisions[context, slots], hyper.degrees, hyper.variance)]
        if design.replicated[context]:
            families += [
                (1 / parameters.noise[:, context], hyper.noise_degrees, hyper.noise_variance)
            ]
        for precisions, degrees, variance in families:
            total += precision_prior(degrees[context], variance[context]).logpdf(precisions).sum()
            total += inverse_chi2.logpdf(degrees[context]) + stats.chi2(1).logpdf(variance[context])
        for gene, slot in enumerate(labels[parameters.global_labels]):
            cluster = parameters.means[context, slot], parameters.precisions[context, slot]
            noise = parameters.noise[gene, context]
            total += log_gene(values[gene], design, context, *cluster, noise, floor)
    return total


def log_gene(values, design, context, mean, precision, noise, floor):
    seen = (design.context == context) & ~np.isnan(values)
    if not seen.any():
        return 0.0
    condition = design.condition[seen]
    covariance = (condition[:, None] == condition) / precision + noise * np.eye(seen.sum())
    conditions = len(set(condition))
    penalty = conditions * precision + (seen.sum() - conditions) / (noise or 1)
    return (
        stats.multivariate_normal(mean[condition], covariance).logpdf(values[seen])
        - floor * penalty / 2
    )


def log_evidence(values, design, parameters, context, genes, precisions, floor):
    """Of some genes in one local cluster with its mean integrated out, at each precision."""
    hyper, chosen = parameters.hyper, np.isin(np.arange(len(values)), genes)
    gene, sample = np.nonzero(chosen[:, None] & (design.context == context) & ~np.isnan(values))
    condition = design.condition[sample]
    same = condition[:, None] == condition
    covariance = same / hyper.centre_precision[context] + np.diag(parameters.noise[gene, context])
    covariance = covariance + (same & (gene[:, None] == gene)) / precisions[:, None, None]
    offsets = values[gene, sample] - hyper.centre[context, condition]
    logs = (
        np.linalg.slogdet(2 * np.pi * covariance)[1] + offsets @ np.linalg.inv(covariance) @ offsets
    )
    return -(logs + floor * precisions * len(set(zip(gene, condition, strict=True)))) / 2


def log_integrated(values, design, parameters, context, genes, floor):
    """The same with the precision integrated out too, by the trapezium rule."""
    logs, step = np.linspace(-12, 8, 200, retstep=True)
    hyper, precisions = parameters.hyper, np.exp(logs)
    prior = precision_prior(hyper.degrees[context], hyper.variance[context]).logpdf(precisions)
    evidence = log_evidence(values, design, parameters, context, genes, precisions, floor)
    return logsumexp(prior + logs + evidence) + np.log(step)


def partitions(count):
    found = [(0,)]
    for _ in range(count - 1):
        found = [(*labels, new) for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def enumerate_posterior(values, design, parameters, floor):
    """Every (global labels, genes' local labels) with its probability, at fixed hyperparameters."""
    hyper, contexts = parameters.hyper, len(design.sizes)

    @cache
    def cluster(context, genes):
        return log_integrated(values, design, parameters, context, genes, floor)

    def local(context, top, labels):
        members = (tuple(np.flatnonzero(labels[top] == label)) for label in set(labels))
        return log_crp(labels, hyper.local_concentration) + sum(
            cluster(context, m) for m in members
        )

    tops, locals_, logs = [], [], []
    for top in partitions(len(values)) if contexts > 1 else [np.arange(len(values))]:
        choices = [
            [(labels[top], local(context, top, labels)) for labels in partitions(top.max() + 1)]
            for context in range(contexts)
        ]
        prior = log_crp(top, hyper.global_concentration)
        for choice in product(*choices):
            tops.append(top)
            locals_.append([labels for labels, _ in choice])
            logs.append(prior + sum(log for _, log in choice))
    return np.array(tops), np.array(locals_), np.exp(logs - logsumexp(logs))
