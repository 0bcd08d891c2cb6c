"""The values that steer a fit by pattern."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Depths.
    most_leeway: float = 0.2  # a log: the unchanged loci may not move far enough to be a cluster
    steady_share: float = 0.1  # of unchanged loci, from which their centre corrects the depths

    # The search over sizes.
    seeding_units: int = 4000  # for k-means and the trial steps: EM on all then moves the centres
    trial_steps: int = 3  # from each start, before the best of them goes on
    rough: float = 1e-4  # nats for each locus: under what BIC charges for a cluster

    # The partition.
    partition_starts: int = 12  # k-means is cheap, and its optima differ by a hundredth
    margin: float = 0.01  # of the variance: a trifle, for which no small cluster is given up
    clearly: float = 0.9  # the probability from which a locus counts towards a class
    least_share: float = 0.02  # of the loci: fewer are the tails of the clusters, and no class
    unexplained: float = 0.6  # of the singletons' variance: if clusters leave less, they are tails
    few_changes: float = 0.05  # as many loci as noise alone may change
