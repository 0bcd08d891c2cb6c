"""The pattern model written the slow and obvious way, with whole covariance matrices."""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

from omiczoo.models.csimm.pattern.density import Patterns, Scales

GENES, SLOTS, LOCAL_SLOTS = 3, 16, 4
CONTEXT = np.array([0, 0, 1])
SCALES = Scales(*np.array([1.6, 0.2, 2.5, 3.0]))
GAP = np.array([0.6, 0.0, 0.8])  # the first gene's, across both contexts
NEIGHBOURS = (np.arange(GENES)[:, None] + [0, 1, 2]).astype(np.int32) % GENES


def example(power=0.6, values=None):
    if values is None:
        values = np.array([[1.5, 1.9, 0.3], [1.2, 1.4, -1.3], [1.7, 0.2, -1.5]])
    values = values.copy()
    values[0] -= values[0] @ GAP * GAP
    return Patterns(
        values,
        np.eye(2)[CONTEXT],
        np.zeros(1, np.int32),
        GAP[None],
        np.eye(GENES)[0],
        np.zeros(GENES, bool),
        np.array([0.5, 0.85]),
        np.array(power),
    )


def log_labels(labels, slots, concentration, special):
    """By Pólya's urn, one label after another."""
    urn, total = np.r_[np.ones(special), [concentration / (slots - special)] * (slots - special)], 0
    for label in labels:
        total += np.log(urn[label] / urn.sum())
        urn[label] += 1
    return total


def moments(patterns, labels, grades, local, scales):
    """The covariance of all values given ν, and the matrix that takes ν to their mean."""
    gene, axis = np.indices((GENES, len(CONTEXT))).reshape(2, -1)
    module, rho = labels[gene], (patterns.correlations[grades] * (labels > 0))[gene]
    seat = local[module, CONTEXT[axis]]
    same = (module[:, None] == module) & (axis[:, None] == axis)
    between = same * np.outer(rho, rho) * np.where(seat > 0, scales.tolerance, scales.variance)
    loadings = np.eye(LOCAL_SLOTS * len(CONTEXT))[seat * len(CONTEXT) + axis]
    return between + np.diag(1 - rho**2), loadings * (rho * (seat > 1))[:, None]


def log_rest(patterns, labels, grades, local, scales):
    """The priors of the labels, and the terms that stop the gap from favouring any."""
    total = log_labels(labels, SLOTS, scales.global_concentration, 1)
    used = np.setdiff1d(labels, 0)
    total += sum(log_labels(x, LOCAL_SLOTS, scales.local_concentration, 2) for x in local[used].T)
    if labels[0]:
        noise = 1 - patterns.correlations[grades[0]] ** 2
        total -= (1 - patterns.power) / 2 * (np.log(noise) + 1 / np.sum(labels == labels[0]))
    return total


def log_joint(patterns, parameters):
    """Up to a constant."""
    labels, grades, local, means, scales, values = parameters
    covariance, loadings = moments(patterns, labels, grades, local, scales)
    normal = stats.multivariate_normal(loadings @ means.ravel(), covariance)
    used = loadings.any(0)
    total = (
        patterns.power * normal.logpdf(values.ravel())
        + stats.norm.logpdf(means.ravel()[used]).sum()
    )
    total += stats.expon(scale=[1, 0.1, 10, 1]).logpdf(scales).sum()
    return total + log_rest(patterns, labels, grades, local, scales)


def labellings(count, special, slots):
    """Each labelling up to renaming the ordinary slots, with the log of how many it stands for."""
    for labels in product(range(min(slots, special + count)), repeat=count):
        ordinary = list(dict.fromkeys(x for x in labels if x >= special))
        if ordinary == list(range(special, special + len(ordinary))):
            room = slots - special
            yield labels, gammaln(room + 1) - gammaln(room + 1 - len(ordinary))


@cache
def enumerate_posterior():
    """Every (labels, grades, genes' local labels) with its probability, at fixed scales."""
    patterns, states, logs = example(), [], []
    gap, values = np.r_[GAP, np.zeros(3 * GENES - 3)], patterns.values.ravel()
    for labels, ways in labellings(GENES, 1, SLOTS):
        labels, seatings = np.array(labels), list(labellings(max(labels), 2, LOCAL_SLOTS))
        for (first, one), (second, other) in product(seatings, seatings):
            local = np.array([(0, *first), (0, *second)]).T
            every = np.array(list(product(range(2), repeat=GENES)))
            parts = [moments(patterns, labels, x, local, SCALES) for x in every]
            covariance, loadings = map(np.array, zip(*parts, strict=True))
            whole = covariance / patterns.power + loadings @ loadings.swapaxes(1, 2)
            precision = np.linalg.inv(whole)
            along = gap @ precision @ gap
            squares = values @ precision @ values - (gap @ precision @ values) ** 2 / along
            volume = (
                np.linalg.slogdet(whole)[1]
                - (1 - patterns.power) * np.linalg.slogdet(covariance)[1]
            )
            rest = [log_rest(patterns, labels, [x], local, SCALES) for x in range(2)]
            logs += list(
                ways
                + one
                + other
                + np.take(rest, every[:, 0])
                - (squares + volume + np.log(along)) / 2
            )
            states += [(labels, x, local[labels]) for x in every]
    return *map(np.array, zip(*states, strict=True)), np.exp(logs - logsumexp(logs))
