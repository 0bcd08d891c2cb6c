"""Naive versions of MIX_L, and small problems that share their shapes."""

from functools import cache

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import omiczoo as oz
from omiczoo.models.mixl.gaussians import Gaussians
from omiczoo.models.mixl.structure import Design


@cache
def example(**options):
    return oz.simulate("mixl", **options)


@cache
def fitted():
    return example().model.fit(example().data)


def with_values(values, like=None):
    """Other numbers under the example's labels, so that nothing new compiles."""
    data = like or example().data
    frame = data.values.copy()
    frame.iloc[:] = values
    return oz.Matrix(frame, data.samples)


def design_one(levels, times):
    matrix = np.eye(levels * times)
    matrix[:, :times] = np.tile(np.eye(times), (levels, 1))
    return Design(matrix, np.repeat(np.arange(levels), times), np.ones(levels * times, bool))


def random_mixture(generator, leaves, conditions):
    roots = generator.normal(size=(leaves, conditions, 3 * conditions))
    return Gaussians(
        generator.dirichlet(np.full(leaves, 10)),
        generator.normal(size=(leaves, conditions)),
        roots @ roots.mT / (3 * conditions),
    )


def mixture_of(fit):
    return Gaussians(
        fit.summary()["weight"].to_numpy(), fit.means.to_numpy(), fit.covariances.values
    )


def naive_log_joint(mixture, values):
    """Genes by leaves, from SciPy's density of the observed part of each gene."""
    scores = np.tile(np.log(mixture.weights), (len(values), 1))
    observed = ~np.isnan(values)
    for seen in np.unique(observed[observed.any(axis=1)], axis=0):
        genes = np.all(observed == seen, axis=1)
        for leaf, (_, mean, covariance) in enumerate(zip(*mixture, strict=True)):
            normal = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            scores[genes, leaf] += normal.logpdf(values[np.ix_(genes, seen)])
    return scores


def naive_log_likelihood(mixture, values):
    return logsumexp(naive_log_joint(mixture, values), axis=1)
