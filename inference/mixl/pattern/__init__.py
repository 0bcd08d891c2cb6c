"""The E-step and the units of MIX_L for patterns."""
