"""Comparing agents on equal terms."""
