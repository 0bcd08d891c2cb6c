"""What the stored draws of both forms share."""

import numpy as np

from omiczoo.results.labelled import Groups


def distinct(labels: np.ndarray) -> np.ndarray:
    # A stable sort of small integers is a radix sort.
    return 1 + np.count_nonzero(np.diff(np.sort(labels, kind="stable")), axis=-1)


def pooled(groups: Groups, name: str) -> np.ndarray:
    """A variable of the `clusters` group, with the chains end to end."""
    values = groups["clusters"][name].values
    return values.reshape(-1, *values.shape[2:])
