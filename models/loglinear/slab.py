"""The spike-and-slab prior's constants, which both forms' samplers share."""

from typing import Literal

# The inverse gamma with mean 1 and variance 1.
SLAB_SHAPE = 3.0
SLAB_SCALE = 2.0

Selection = Literal["none", "independent", "hierarchical"]
