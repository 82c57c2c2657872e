import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ito_lab.reproduce.figure_report import figure_report
from ito_lab.reproduce.plan import Plan
from ito_lab.reproduce.printed import CELLS, ROUNDING, printed_table
from ito_lab.reproduce.summary import sampling_margin, table_rows
from ito_lab.reproduce.table_report import table_report

TABLE = Plan("table2", "offline", 1000, 0, {})
FIGURE = Plan("figure1", "ergodic", 1000, 0, {})
PLUG_IN = {"mean": 1.4, "variance": 0.04, "sharpe": 2.0}
DIVERGED = {"diverged": True, "restarts": 3, "plug_in": {**PLUG_IN, "sharpe": 100.0}}


def finished(sharpe, mean=1.42, restarts=0):
    wealth = {"mean": mean, "variance": 0.06, "sharpe": sharpe}
    return {"diverged": False, "restarts": restarts, **wealth, "steps": 1000, "plug_in": PLUG_IN}


def named(results, cell=(0.3, 0.2)):
    return {run.name: result for run, result in zip(TABLE.runs(len(results), [cell]), results, strict=True)}


def test_the_printed_tables_are_whole():
    assert all(tuple(printed_table(number)) == CELLS for number in (1, 2, 3))
    assert [printed_table(number)[0.5, 0.1]["sharpe"] for number in (1, 2, 3)] == [6.0, 7.35, 10.82]


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(st.floats(0, 5), st.integers(2, 1000), st.floats(1e-5, 1))
def test_the_margin_is_where_welchs_test_starts_to_reject(spread, runs, printed_spread):
    gap = sampling_margin(spread, runs, printed_spread) - ROUNDING
    test = stats.ttest_ind_from_stats(gap, spread, runs, 0.0, printed_spread, 100, equal_var=False)
    assert test.pvalue == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("sharpe", "mean", "verdicts"),
    [
        (1.77, 1.42, ("within", True, True)),
        (1.77, 1.10, ("within", True, False)),
        (1.72, 1.42, ("below", False, True)),
        (1.50, 1.42, ("below", False, False)),
        (2.10, 1.42, ("above", True, False)),
    ],
)
def test_verdicts_on_a_cell_printed_as_1_78(sharpe, mean, verdicts):
    [row] = table_rows(TABLE, named([finished(sharpe + noise, mean) for noise in np.linspace(-0.03, 0.03, 10)]))
    assert (row["sharpe_vs_paper"], row["meets_paper"], row["reproduced"]) == verdicts


def test_diverged_runs_are_counted_and_left_out_on_both_sides():
    report = table_report(TABLE, named([finished(2.2, 1.3), DIVERGED, finished(2.0, 1.4, 1), finished(2.1, 4.0)]))
    [row] = report.summary
    assert (row["runs"], row["diverged"], row["restarted"], row["meets_paper"]) == (4, 1, 1, False)
    assert (row["median_mean"], row["max_mean"]) == (1.4, 4.0)
    assert [row["sharpe"], row["sharpe_sd"], row["ratio_to_plug_in"]] == pytest.approx([2.1, 0.1, 1.05])
    assert row["optimal_sharpe"] == pytest.approx(math.sqrt(math.exp(1.4**2) - 1), rel=0.01)
    assert "1 run(s) diverged:" in report.text()


def test_a_run_whose_variance_is_far_beyond_the_optimums_counts_as_diverged():
    def row(variance):
        [only] = table_rows(TABLE, named([{**finished(0.04), "variance": variance}] + [finished(0.04)] * 9, (0.0, 0.2)))
        return only["diverged"], only["meets_paper"], only["variance"] < 10

    assert row(20.0) == (0, True, True)  # the optimum's is 16
    assert row(1e32) == (1, False, True)


def test_awkward_cells_still_give_every_file(tmp_path):
    results = {
        **named([DIVERGED, DIVERGED], (-0.5, 0.1)),
        **named([finished(None, 1.0)], (0.02, 0.1)),  # not in the paper; one run, which holds nothing
        **named([{**finished(0.1), "variance": 1e300}, finished(-0.1)], (0.0, 0.1)),
    }
    report = table_report(TABLE, results)
    assert [(row["mu"], row["sharpe"], row["meets_paper"]) for row in report.summary] == [
        (-0.5, None, False),
        (0.0, -0.1, False),
        (0.02, 0.0, None),
    ]
    assert report.write(tmp_path) == ["summary.csv", "report.md", "table2.png"]
    for text in (report.text(), (tmp_path / "summary.csv").read_text(), (tmp_path / "report.md").read_text()):
        assert not {"nan", "inf", "None"} & set(text.replace(",", " ").split())


def trajectory(level, steps):
    curves = dict.fromkeys(("phi_1", "phi_2", "phi_3", "running_average_reward"), tuple(level * n for n in steps))
    return {"diverged": False, "regret": level, "steps": steps, **curves}


def test_the_figure_has_bands_over_runs_and_the_papers_closed_forms():
    results = {"run=10": trajectory(3.0, [1, 5, 10]), "run=2": trajectory(1.0, [1, 10]), "run=0": {"diverged": True}}
    report = figure_report(FIGURE, results)
    last = report.more_tables["curves.csv"][-1]
    assert [last[name] for name in ("time", "phi_1_first_run", "phi_1")] == pytest.approx([0.1, 10, 20])
    assert last["phi_1_sd"] == pytest.approx(10 * math.sqrt(2))
    assert {(row["runs"], row["diverged"]) for row in report.summary} == {(3, 1)}

    policy, reward = report.plot().axes
    levels = [
        [line.get_ydata()[0] for line in axes.lines if list(line.get_xdata()) == [0, 1]] for axes in (policy, reward)
    ]
    assert levels[0] == pytest.approx([-0.35424869, -0.70849738, -3.34034119])
    assert levels[1] == pytest.approx([0.70849738, 0.65849738])
    assert (len(policy.collections), len(reward.collections)) == (3, 1)


def test_a_figure_whose_runs_all_diverged_says_so(tmp_path):
    report = figure_report(FIGURE, {"run=0": {"diverged": True}})
    assert report.write(tmp_path) == ["summary.csv", "report.md", "figure1.png"]
    assert "1 more diverged" in report.text()
