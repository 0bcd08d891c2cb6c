"""The values that steer MIX_L's search and keep its kernel sound. Each form has its own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The kernel. A variance is usable above this share of the clusters' average: any less, and
    # the likelihood is won by a spike.
    narrowest: float = 1e-3
    narrowest_if_small: float = 2e-2  # since a few genes often lie close to a plane by chance
    first_shrinkage: float = 0.01  # ν as a share of a cluster's size: slight, since it doubles
    fewest_genes: int = 5  # fewer make a spike under any covariance

    # Starts.
    sample: int = 1500  # genes that they are made from, since Ward's tree is quadratic in them
    whitening: tuple[float, ...] = (0, 0.5, 1)  # a tree for each: see `Starts`
    first_background: float = 0.01  # EM cannot raise a weight from 0

    # The search. Tolerances are per gene.
    rough: float = 3e-5  # for comparing models: only the winner needs its last digits
    pilot: float = 1e-3  # enough to tell hopeless models and proposals from the others
    short_run: int = 4  # iterations, after which only the leading proposal goes on
    proposals: int = 4  # merges, and splits, of each fit
    gain: float = 0.005  # of BIC per gene: a move that gains less has found the same optimum
    beam_width: int = 3  # distinct fits that seed each join, since the best may not join well
    most_rounds: int = 8  # a bound on time, since they end once no size has a new best fit
    hope: float = 1  # the share of the guessed saving from joins that counts in a model's favour
    luck: float = 4  # the standard errors by which a model may trail, and stay in the race
    racing: int = 6  # the most models that a round of moves is for
    finalists: int = 4  # the most that get a tree and zeros
    most_selections: int = 5  # a bound on time, since the zeros may go round in a cycle
    same_bic: float = 0.5  # fits this close are one optimum, stopped at different points
    hopeless_join: float = 4  # refitting wins back no loss of this many times the saving
    repeats: int = 2  # searches from random starts, from which the winner's stability is told
