"""Engines run a rule against an environment: step by step through Gymnasium, or fused into one compiled loop."""
