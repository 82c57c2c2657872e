"""What `compare` writes for a paper, and the help that baselines get with runaway states."""

import re

import numpy as np
import pandas as pd
import pytest

from ito_lab.compare import plots
from ito_lab.compare.report import printed_figures
from ito_lab.compare.results import Cell, Comparison
from ito_lab.compare.statistics import median_interval
from ito_lab.compare.trial import checkpoints
from ito_lab.rendering import latex_table


def cell_of(*finals):
    """Runs of two points. A final score of None is a failure after the first."""

    def run(final):
        scores = [1.0] if final is None else [2 * final, final]
        curve = [
            {"steps": 10**i, "seconds": 1 + i, "cpu_seconds": 1 + i, "share_missed": each}
            for i, each in enumerate(scores)
        ]
        return {"points": 2, "curve": curve, "settings": "default", "figures": {}, "failure": None if final else "lost"}

    return Cell("fitted", 0.1, "share_missed", list(map(run, finals)))


def test_a_row_has_the_worst_run_and_the_share_that_failed():
    whole, broken = cell_of(0.1, 0.4, 0.2).row(), cell_of(0.1, None, 0.2, 0.3).row()
    assert (whole["share_missed_worst"], whole["share_failed"]) == (0.4, 0)
    assert (broken["share_missed_worst"], broken["share_failed"], broken["share_missed"]) == (None, 0.25, 0.25)


@pytest.mark.parametrize("size", [1e-7, 0.3, 200.0])
def test_the_axis_fits_the_scores(size):
    low, high = plots.headline_figure(Comparison({"env": "Own-v0"}, [cell_of(size, 1.2 * size)])).axes[0].get_ylim()
    assert size / 3 < low < size and 2.2 * size < high < 6 * size


def test_a_negative_share_is_in_view():
    low, high = plots.headline_figure(Comparison({"env": "Own-v0"}, [cell_of(-0.1)])).axes[0].get_ylim()
    assert low < -0.2 and high > -0.1


def test_points_are_even_on_a_logarithmic_axis():
    assert checkpoints(3200, 6) == [100, 200, 400, 800, 1600, 3200] and checkpoints(3200, 1) == [3200]
    np.testing.assert_allclose(checkpoints(3200, 20), np.geomspace(100, 3200, 20), atol=1)


def test_the_interval_of_a_median_is_open_where_runs_failed():
    assert median_interval([1.0, 2.0, 3.0]) == pytest.approx((2 - 4.3027 / 3**0.5, 2 + 4.3027 / 3**0.5), abs=1e-3)
    assert median_interval([1.0, 2.0, 3.0, 4.0, 5.0, np.inf]) == (1.0, None)
    assert median_interval([1.0, 2.0, np.inf]) == median_interval([1.0]) == (None, None)


def test_a_printed_figure_keeps_three_digits():
    assert printed_figures(1.1, 0.05, 1234.0, None, 0.0, 136.2) == ["1.10", "0.0500 to 1230", "-", "0%", "136"]


def test_a_negative_number_has_a_minus_sign_in_latex():
    row = latex_table(["agent", "n", "range"], [["mine-2", -1.5, "-3 to -1e-05"]]).splitlines()[4]
    assert row == r"mine-2 & $-$1.5 & $-$3 to $-$1e-05 \\"


def test_a_name_stays_text_in_latex():
    row = latex_table(["agent", "n"], [[r"[a_b&c%\input{x}$^~#", 1]]).splitlines()[4]
    assert row == r"{[}a\_b\&c\%\textbackslash{}input\{x\}\$\textasciicircum{}\textasciitilde{}\# & 1 \\"


def test_the_command_takes_points_and_a_format(itogym, tmp_path):
    command = "compare ErgodicLQ-v0 --agents paper --steps 2000 --seeds 2 --jobs 1 --points 3 --out"
    assert [itogym(command, tmp_path, *more).code for more in ([], ["--format", "svg"])] == [0, 0]
    assert list(pd.read_csv(tmp_path / "curves.csv").groupby("seed").size()) == [3, 3]
    assert (tmp_path / "headline.pdf").read_bytes().startswith(b"%PDF") and (tmp_path / "policy.svg").exists()
    assert re.search(r"ergodic & 0.01 & \S+ & \S+ to \S+ & \S+ & 0\\% &", (tmp_path / "summary.tex").read_text())
    assert itogym("compare suite --points 3").code == itogym("compare Escape-v0 --points 201").code == 2


def test_a_baseline_is_not_left_in_a_runaway():
    pytest.importorskip("stable_baselines3")
    from ito_lab.baselines import Baseline

    def cost(env_id, restarts):
        settings = {"copies": 4, "n_steps": 192, "n_epochs": 1, "restart_runaways": restarts}
        return -Baseline("ppo", env_id, seed=0, settings=settings).learn(768).history["running_reward_rate"][-1]

    assert 10 * cost("Balance-v0", True) < cost("Balance-v0", False)
    assert cost("DoubleWell-v0", True) == cost("DoubleWell-v0", False)
