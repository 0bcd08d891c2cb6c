"""The E-step and the units of the paper's MIX_L."""
