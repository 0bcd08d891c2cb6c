"""The fit of the paper's MBASIC, whose states are levels of signal."""
