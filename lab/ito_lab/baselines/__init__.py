"""Stable-Baselines3's PPO, A2C, SAC and TD3, shaped like our agents. Torch loads only when one is made."""

from ito_lab.baselines.baseline import Baseline, load_baseline
from ito_lab.baselines.settings import BASELINES

__all__ = ["BASELINES", "Baseline", "load_baseline"]
