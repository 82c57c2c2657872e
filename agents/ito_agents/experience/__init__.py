"""Where transitions come from: an environment's `step`, a compiled simulator, or a log."""
