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
    first_background: float = 0.01  # EM cannot raise a weight from 0

    # The search. Tolerances are per gene.
    rough: float = 3e-5  # for comparing models: only the winner needs its last digits
    pilot: float = 1e-3  # enough to tell hopeless models and proposals from the others
    pilot_starts: int = 2  # so that one collapse does not condemn a model
    short_run: int = 15  # iterations, after which only the leading proposals go on
    beam_width: int = 3  # distinct fits that seed the next step, since the best may not join well
    population: int = 6  # distinct fits to cross, whose pairs fill five rounds
    most_moves: int = 40  # rounds at one size: a bound on time, since patience ends them first
    patience: int = 24  # rounds in vain, shared among the sizes, which also help each other
    most_selections: int = 5  # a bound on time, since the zeros may go round in a cycle
    same_bic: float = 0.5  # fits this close are one optimum, stopped at different points
    hopeless_join: float = 8  # refitting wins back no loss of this many times the saving
    chance_gap: float = 0.02  # the BIC per value by which a model's starts may trail by luck
    repeats: int = 2  # further searches of the winner, from which its stability is told
