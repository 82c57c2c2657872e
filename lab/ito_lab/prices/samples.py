"""The prices that come with skfolio."""

import importlib.util
from pathlib import Path

from ito_lab.extras import require_extra
from ito_lab.tables.request import Findings, listed

_SAMPLES = {"sample:sp500": "sp500_index.csv.gz", "sample:stocks": "sp500_dataset.csv.gz"}


def sample_path(name: str, findings: Findings) -> Path:
    """Find data that skfolio ships, without importing it, which takes seconds."""
    if name not in _SAMPLES:
        raise ValueError(f"There is no {name}. The samples are {listed(_SAMPLES)}.")
    require_extra("data", name)
    package = importlib.util.find_spec("skfolio")
    path = Path(package.origin or "" if package else "").parent / "datasets" / "data" / _SAMPLES[name]
    if not path.is_file():
        raise ValueError(f"The installed skfolio does not ship {path.name}, which {name} needs. Reinstall skfolio.")
    if name == "sample:stocks":
        findings.warnings.append(
            "The stocks of sample:stocks are all survivors, chosen with hindsight. "
            "Results on them overstate what an investor could have earned."
        )
    return path
