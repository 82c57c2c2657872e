"""A diffusion that is fitted to transitions."""
