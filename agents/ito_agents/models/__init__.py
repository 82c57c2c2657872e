"""Models: what a planner is told, or what is fitted to transitions."""
