"""Structural zeros in a recursive model: the levels that each row leaves a factor."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from omiczoo.models.loglinear.rows import Codes, Zero


def allowed_levels(
    codes: Codes, factor: int, levels: int, zeros: Sequence[Zero]
) -> Bool[np.ndarray, "row level"]:
    """Which levels of a factor each row may take, under the zeros in which it comes last."""
    allowed = np.ones((codes.shape[1], levels), bool)
    for zero in zeros:
        others = [codes[other] == level for other, level in zero.items() if other != factor]
        allowed[:, zero[factor]] &= ~np.all(others, axis=0)
    return allowed


def with_implied(zeros: Sequence[Zero], levels: Sequence[int]) -> list[Zero]:
    """Add the combinations that leave some factor no level, so that no order meets a dead end."""
    closed, grown = list(zeros), True
    while grown:
        grown = False
        for factor in set().union(*closed):
            options = [
                [z for z in closed if z.get(factor) == level] for level in range(levels[factor])
            ]
            for choice in itertools.product(*options):
                pairs = {pair for zero in choice for pair in zero.items() if pair[0] != factor}
                if len(dict(pairs)) == len(pairs) and not any(z.items() <= pairs for z in closed):
                    closed.append(dict(pairs))
                    grown = True
    return closed


def zeros_by_last(zeros: Sequence[Zero], order: Sequence[int]) -> dict[int, list[Zero]]:
    return {f: [zero for zero in zeros if max(zero, key=order.index) == f] for f in order}
