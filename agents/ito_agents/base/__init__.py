"""What all agents share: the `Agent` class, settings, history and files."""
