"""Running small JAX functions between the steps of a Gymnasium environment, where a call is the main cost."""
