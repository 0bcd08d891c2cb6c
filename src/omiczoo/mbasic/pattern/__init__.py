"""The fit of MBASIC by pattern, whose states are down, level and up."""
