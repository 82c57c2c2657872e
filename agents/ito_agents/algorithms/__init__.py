"""The agents, one file or folder each."""
