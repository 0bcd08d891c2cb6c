"""The paper's MIX_L: a mixture of Gaussians."""
