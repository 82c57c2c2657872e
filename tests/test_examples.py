"""Every example runs, and prints what it promises. Long ones take their budget as an argument."""

import re
import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
STEPS = {"half_cheetah": 1_000, "pendulum": 120_000, "sb3_ppo": 2_048, "train_from_python": 30_000_000}
EXTRAS = {"sb3_ppo": "stable_baselines3", "backtest_prices": "skfolio"}
# Of the decimal numbers that an example prints, in order.
CLAIMS = {
    "gymnasium_loop": lambda wealth, reward: reward == pytest.approx(-((wealth - 1.4) ** 2), abs=2e-4),
    "merton": lambda fraction, _, rate, __: [fraction, rate] == pytest.approx([0.12 / 0.4**2, 0.2], rel=0.05),
    "pendulum": lambda mean: -600 < mean < 0,  # an untrained agent gets about -1,200
    "train_from_python": lambda held, mean, target, sharpe, best: held > 0 and 0.85 * best < sharpe < best,
}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example(path, capsys, monkeypatch, tmp_path):
    if path.stem in EXTRAS:
        pytest.importorskip(EXTRAS[path.stem])
    if "[mujoco]" in path.read_text(encoding="utf-8"):
        pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *([str(STEPS[path.stem])] if path.stem in STEPS else [])])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    numbers = [float(number) for number in re.findall(r"-?\d+\.\d+", printed)]
    assert numbers
    assert not re.search(r"\b(nan|inf)\b", printed)
    if path.stem in CLAIMS:
        assert CLAIMS[path.stem](*numbers), printed
