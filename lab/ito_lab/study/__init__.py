"""Studies: lists of seeded, independent runs, spread over cores or a cluster and stored as they finish."""

from ito_lab.study.coordinator import run_study
from ito_lab.study.store import Run, read_study

__all__ = ["Run", "read_study", "run_study"]
