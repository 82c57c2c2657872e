"""Reports of a run in progress, for the terminal and for TensorBoard."""

import itertools
import logging
import numbers
import os
import warnings
from collections import Counter
from functools import partialmethod
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm


class Logger:
    """Gathers named values until `dump`. It has the methods that Stable-Baselines3's callbacks use."""

    def __init__(self) -> None:
        self.name_to_value: dict[str, Any] = {}
        self._counts: Counter[str] = Counter()
        self._excluded: dict[str, Any] = {}
        self._prints, self.level = False, logging.INFO
        self._folder: Path | None = None
        self._writer: Any = None

    def open(self, prints: bool, tensorboard_log: str | os.PathLike[str] | None, name: str, is_new_run: bool) -> None:
        """Write to `tensorboard_log`/`name`_N. Unless `is_new_run`, N stays what it was."""
        self._prints = prints
        if tensorboard_log is None:
            return
        try:
            from tensorboardX import SummaryWriter
        except ImportError:
            raise ImportError("tensorboard_log needs a writer of event files. Run: pip install tensorboardX") from None
        stem = Path(tensorboard_log) / name
        if is_new_run or self._folder is None or not self._folder.match(f"{stem.name}_*"):
            self._folder = _new_numbered_folder(stem)
        # The writer names its file by the second, so without a suffix a quick second call would overwrite it.
        self._writer = SummaryWriter(str(self._folder), filename_suffix=f".{len(list(self._folder.glob('*')))}")

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
        self._writer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_writer": None}

    def get_dir(self) -> str | None:
        """The folder of TensorBoard's files, if there is one."""
        return None if self._folder is None else str(self._folder)

    def record(self, key: str, value: Any, exclude: str | tuple[str, ...] | None = None) -> None:
        """Keep `value` for the next `dump`. `exclude` may name "stdout" and "tensorboard"."""
        self.name_to_value[key], self._excluded[key] = value, exclude or ()

    def record_mean(self, key: str, value: float, exclude: str | tuple[str, ...] | None = None) -> None:
        """As `record`, but keep the mean of the values given since the last `dump`."""
        self._counts[key] += 1
        mean = self.name_to_value.get(key, 0.0)
        self.record(key, mean + (value - mean) / self._counts[key], exclude)

    def dump(self, step: int = 0) -> None:
        """Write what was recorded as belonging to `step`, and forget it."""
        if self._prints and (shown := self._meant_for("stdout")):
            width = max(map(len, shown))
            tqdm.write("".join(f"{key:{width}}  {_as_text(value)}\n" for key, value in sorted(shown.items())))
        if self._writer is not None:
            for key, value in self._meant_for("tensorboard").items():
                self._write(key, value, step)
            self._writer.flush()
        self.name_to_value, self._counts, self._excluded = {}, Counter(), {}

    def set_level(self, level: int) -> None:
        """Leave out messages below `level`. SB3's levels have the numbers of Python's `logging`."""
        self.level = level

    def log(self, *words: Any, level: int = logging.INFO) -> None:
        """Print a message if the agent is verbose."""
        if self._prints and level >= self.level:
            tqdm.write(" ".join(map(str, words)))

    debug = partialmethod(log, level=logging.DEBUG)
    info = partialmethod(log, level=logging.INFO)
    warn = partialmethod(log, level=logging.WARNING)
    error = partialmethod(log, level=logging.ERROR)

    def _meant_for(self, output: str) -> dict[str, Any]:
        return {key: value for key, value in self.name_to_value.items() if output not in self._excluded[key]}

    def _write(self, key: str, value: Any, step: int) -> None:
        if isinstance(value, str):
            self._writer.add_text(key, value, step)
        elif isinstance(value, numbers.Real) or getattr(value, "size", 0) == 1:
            self._writer.add_scalar(key, value, step)
        else:
            warnings.warn(f"{key} is no number or text, so it needs SB3's own logger: see set_logger.", stacklevel=3)


def _as_text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _new_numbered_folder(stem: Path) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = stem.with_name(f"{stem.name}_{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
