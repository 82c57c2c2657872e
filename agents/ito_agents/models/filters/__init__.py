"""Learning a filter from readings and actions, and the models that rest on one."""
