"""Dynamic programming on a grid of one or two states."""
