"""One training run: its folder, its report and its plots."""
