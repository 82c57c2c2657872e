"""`itogym solve`: a problem's optimum, or the best policy that can be found, with its value and a plot."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ito_agents import PlannedPolicy
from ito_envs import solutions
from ito_lab import user_code
from ito_lab.commands.options import add_json, add_reference, add_settings, whole_number
from ito_lab.environments import short_name
from ito_lab.files import claimed_folder, csv_text, json_text, write_together
from ito_lab.problems import Evaluation, Problem, open_problem, plots
from ito_lab.problems.measures import finite
from ito_lab.problems.policies import batch_policy
from ito_lab.problems.slices import Curve, Slice, slices_along
from ito_lab.rendering import cell_text, png, terminal_table, with_error

FORMAT_VERSION = 1
POLICY = "policy.npz"
_OTHERS = ("reference", "plain")

Best = tuple[dict[str, Any], list[Curve], Any]  # the figures, the curves, and the solution or the plan if there is one


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("env_id", metavar="ENV", help="a registered id, or problem.py:make")
    add_settings(parser, "--env", "an argument of the environment, such as dt=0.05")
    add_reference(parser)
    parser.add_argument("--budget", type=float, default=1.0, metavar="X", help="multiplies a plan's work (default: 1)")
    parser.add_argument("--seed", type=whole_number(0), default=0, metavar="S", help="that of a plan (default: 0)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder to write (default: a new one under runs/)")
    add_json(parser)


def _at_half_dt(problem: Problem) -> dict[str, Any]:
    try:
        finer = solutions.solve_at_half_dt(problem.env)
    except solutions.Unsolvable as reason:
        return {"optimal_objective": None, "method": str(reason)}
    return {"optimal_objective": finer.objective, "solver_error": finer.error, "method": finer.method}


def _dependence_on_dt(result: dict[str, Any]) -> str:
    finer = result["at_half_dt"]
    if finer["optimal_objective"] is None:
        return f"How it moves when dt is halved is not known. {finer['method']}"
    change = finer["optimal_objective"] - result["optimal_objective"]
    found = f"With dt halved it is {finer['optimal_objective']:.6g}"
    if abs(change) <= finer["solver_error"] + result["solver_error"]:
        return f"{found}, the same within the errors."
    return f"{found}, a change of {change:+.2g}. Shorter steps still would add to that change."


def _has_value(best: Any) -> bool:
    """Under a risk a plan's critic holds only near the few paths at the threshold."""
    return best is not None and not (isinstance(best, PlannedPolicy) and best.task.risk_level)


def _curves(name: str, best: Any, slices: Iterable[Slice]) -> list[Curve]:
    def actions_and_value(observations: np.ndarray) -> np.ndarray:
        actions = best.predict(observations, deterministic=True)[0].reshape(len(observations), -1)
        return np.column_stack([actions[:, :2], *([best.value(observations)] if _has_value(best) else [])])

    return [each.curve(name, actions_and_value) for each in slices]


def _without_optimum(problem: Problem, reason: str, reference: Any, arguments: argparse.Namespace) -> Best:
    found = problem.best_found = problem.planned(seed=arguments.seed, budget=arguments.budget)
    figures: dict[str, Any] = {"optimal_objective": None, "method": f"No exact optimum is known. {reason}"}
    if not isinstance(found, str):
        figures |= {"best_found_objective": finite(found.objective), "best_found_error": finite(found.objective_error)}
        slices = slices_along(problem.env, problem.new_env, batch_policy(found, problem.env))
        return (
            {**figures, "upper_bound": found.upper_bound, "multiplier": found.multiplier, "warnings": found.notes},
            _curves(plots.BEST_FOUND, found, slices),
            found,
        )
    if reference is None:
        raise ValueError(
            f"{reason} {found or 'To measure against a policy of your own instead, pass --reference FILE.py:NAME.'}"
        )
    return figures, [{**curve, "name": plots.REFERENCE} for curve in problem.curves(reference)], None


def _best(problem: Problem, reference: Any, arguments: argparse.Namespace) -> Best:
    try:
        solution = solutions.solve(problem.env)
    except solutions.Unsolvable as reason:
        return _without_optimum(problem, str(reason), reference, arguments)
    found = {
        "optimal_objective": solution.objective,
        "solver_error": solution.error,
        "multiplier": solution.multiplier,
        "method": solution.method,
        "at_half_dt": _at_half_dt(problem),
    }
    return found, _curves(plots.OPTIMUM, solution, problem.optimal_slices), solution


def _scored(problem: Problem, best: Any, reference: Any) -> dict[str, Evaluation]:
    plain = None if best is None else solutions.plain_policy(problem.env)
    label = plots.BEST_FOUND if isinstance(best, PlannedPolicy) else plots.OPTIMUM
    policies = {label: best, "reference": reference, "plain": plain}
    return {label: problem.evaluate(policy, brief=True) for label, policy in policies.items() if policy is not None}


def _figures(scored: Evaluation) -> dict[str, Any]:
    names = ("objective", "objective_error", "regret", "regret_error", "share_missed", "share_missed_error")
    return {name: scored.figures[name] for name in names}


def _text(env_id: str, problem: Problem, result: dict[str, Any]) -> str:
    lines = [f"{env_id}: the objective is the {problem.objective_name}."]
    if result["optimal_objective"] is None:
        lines.append(result["method"])
        if "best_found_objective" in result:
            earned = with_error(result["best_found_objective"], result["best_found_error"])
            bound = result.get("upper_bound")
            limit = "A better policy may exist." if bound is None else f"No policy earns more than {bound:.6g}."
            lines.append(f"The best found earns {earned} on fresh paths. {limit}")
    else:
        lines.append(
            f"The optimum is {result['optimal_objective']:.6g}, to within {result['solver_error']:.2g}, "
            f"by {result['method']}."
        )
        lines.append(_dependence_on_dt(result))
    if result.get("multiplier") is not None:
        lines.append(f"The multiplier that meets the constraint is {cell_text(result['multiplier'])}.")
    names = ("objective", "regret", "share_missed")
    rows = [
        [label, *(with_error(figures[name], figures[f"{name}_error"]) for name in names)]
        for label, figures in result["policies"].items()
    ]
    table = ["", terminal_table(["policy", "objective", "regret", "share missed"], rows)] if rows else []
    return "\n".join([*lines, *table])


def _table(curves: list[Curve], has_value: bool) -> str:
    actions = [f"action[{index}]" for index in range(len(curves[0]["values"][0]) - has_value)]
    rows = [
        [curve["state"], curve["level"], x, *values]
        for curve in curves
        for x, values in zip(curve["x"], curve["values"], strict=True)
    ]
    return csv_text(["along", "at", "state", *actions, *(["value"] if has_value else [])], rows)


def run(arguments: argparse.Namespace) -> None:
    if not arguments.budget > 0:
        raise ValueError(f"--budget multiplies a plan's work, so it must be above 0, not {arguments.budget:g}.")
    env_arguments = dict(arguments.env)
    problem = open_problem(arguments.env_id, env_arguments)
    reference = None if arguments.reference is None else user_code.load(arguments.reference)
    with claimed_folder(arguments.out, f"{short_name(arguments.env_id)}-solution") as folder:
        best, curves, policy = _best(problem, reference, arguments)
        result = {"env": arguments.env_id, "env_arguments": env_arguments, **best}
        scored = _scored(problem, policy, reference)
        result |= {
            "policies": {label: _figures(each) for label, each in scored.items() if label in _OTHERS},
            "folder": folder,
        }
        files: dict[str, Any] = {}
        if curves:
            has_value = _has_value(policy)
            figure = plots.policy_figure(curves, arguments.env_id, last_row="value" if has_value else None)
            files = {"policy.png": png(figure), "policy.csv": _table(curves, has_value)}
        returns = problem.returns_plot({label: each.returns for label, each in scored.items()})
        files |= {name: png(each) for name, each in returns.items()}
        files["solution.json"] = json_text({"format_version": FORMAT_VERSION, **result})
        write_together(folder, files)
        if isinstance(policy, PlannedPolicy):
            policy.save(folder / POLICY)
            files[POLICY] = None
    if arguments.json:
        print(json_text(result), end="")
    else:
        print(f"{_text(arguments.env_id, problem, result)}\n\nSaved in {folder}: {', '.join(files)}")
