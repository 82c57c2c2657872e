"""The Newton actor-critic: solve the paper's orthogonality conditions instead of walking towards their root."""
