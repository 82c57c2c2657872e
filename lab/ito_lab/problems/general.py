"""The problem that serves any environment."""

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from gymnasium.spaces import Box
from gymnasium.vector import SyncVectorEnv

from ito_agents import DivergenceError, PlannedPolicy, plan
from ito_envs import solutions
from ito_envs.purity import WATCHERS, obstacle
from ito_lab.problems import plots
from ito_lab.problems.closed_forms import power_of_two
from ito_lab.problems.measures import EVALUATION_SEED, Evaluation, Figures
from ito_lab.problems.policies import RangeWatch, batch_policy
from ito_lab.problems.presets import own_id, read_presets
from ito_lab.problems.simulation import Request, by_episodes, by_solver, is_scorable
from ito_lab.problems.slices import Curve, Slice, slices_along
from ito_lab.rendering import terminal_table, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_EPISODES = 1_000_000
FEW_EPISODES = 128
LEARNT = "learnt"

_LOOSE_BOUND = 100.0  # that of a `DiffusionEnv` which is given none
_SIGNIFICANT = 2.0  # standard errors
_OBJECTIVES = {"episodic": "total reward", "discounted": "discounted reward", "ergodic": "average reward"}
_YARDSTICKS = {
    plots.REFERENCE: "reference_objective",
    plots.BEST_FOUND: "best_found_objective",
    plots.OPTIMUM: "optimal_objective",
}


def _yardstick(figures: Figures) -> str:
    return next(name for name, figure in _YARDSTICKS.items() if figure in figures)


class Problem:
    """An environment, with how to score it, how to show the result, and the settings that suit it.

    Args:
        env: A single environment.
        new_env: Makes another copy of it.
        new_copies: Makes a vector environment of so many copies. By default they step one after another.
    """

    takes_prices: ClassVar[bool] = False

    def __init__(self, env: Any, new_env: Callable[[], Any], new_copies: Callable[[int], Any] | None = None) -> None:
        self.new_copies = new_copies or (lambda count: SyncVectorEnv([new_env] * count))
        self.env, self.new_env, self.metadata = env, new_env, env.metadata
        self.own_id = own_id(env)

    @property
    def has_paper_families(self) -> bool:
        """Whether our agents know the form of its solution."""
        return bool(self.metadata.get("task"))

    @property
    def has_continuous_actions(self) -> bool:
        return isinstance(self.env.action_space, Box)

    @property
    def score(self) -> str:
        """The figure by which `compare` ranks agents."""
        return "objective" if self.metadata.get("dt") else "mean_return"

    @property
    def objective_name(self) -> str:
        if risk := self.metadata.get("risk"):
            return f"mean total reward of the worst {100 * (1 - risk['level']):.3g}%"
        if self.metadata.get("constraint"):
            return "Lagrangian"
        kind = "discounted" if self.metadata.get("discount_rate") else self.metadata.get("objective")
        return _OBJECTIVES[kind or "episodic"]

    @property
    def default_time(self) -> float | None:
        """The simulated time that `compare` gives a run, where the problem has a budget of its own."""
        return None

    @property
    def action_scale(self) -> float:
        """How many times larger useful actions are than those for which the presets were chosen."""
        return 1.0

    @property
    def useful_action_range(self) -> float | None:
        """The `optimal_action_range`, where the environment's bounds are too wide to say anything."""
        is_loose = self.has_continuous_actions and self.env.action_space.high.max() >= _LOOSE_BOUND
        return self.optimal_action_range if is_loose else None

    @functools.cached_property
    def optimal_action_range(self) -> float | None:
        """About twice the largest optimal action."""
        if not self.solution:
            return None
        largest = max(abs(self.solution.predict(cut.observations)[0]).max() for cut in self.optimal_slices)
        return power_of_two(2 * largest)

    @functools.cached_property
    def presets(self) -> dict[str, Any]:
        return read_presets(self.own_id)

    def defaults(self, agent: str, action_scale: float | None = None) -> dict[str, Any]:
        """The settings that an agent has here, unless it is given others."""
        return self.scaled(self.presets.get("defaults", {}).get(agent, {}), action_scale)

    def scaled(self, settings: dict[str, Any], action_scale: float | None = None) -> dict[str, Any]:
        """Preset `settings` with an action range that follows this problem's parameters."""
        if "action_range" not in settings:
            return dict(settings)
        return {**settings, "action_range": settings["action_range"] * (action_scale or self.action_scale)}

    def check_size(self) -> None:
        """Refuse, before any learning, a problem that could not be evaluated afterwards."""

    def evaluate(
        self,
        agent: Any,
        *,
        untrained: Any = None,
        reference: Any = None,
        exact: bool | None = None,
        episodes: int | None = None,
        seed: int = EVALUATION_SEED,
        brief: bool = False,
    ) -> Evaluation:
        """Score the mean action of `agent`. `ito_lab.evaluation.evaluate` describes the arguments."""
        if episodes is not None and not (episodes == int(episodes) and 1 <= episodes <= MOST_EPISODES):
            raise ValueError(f"episodes must be a whole number from 1 to {MOST_EPISODES:,}, not {episodes!r}.")
        policy = batch_policy(agent, self.env)
        if (bounds := getattr(agent, "action_bounds", None)) is not None:
            policy = RangeWatch(policy, bounds, self.env.action_space)
        request = Request(
            agent=agent,
            policy=policy,
            reference=None if reference is None else batch_policy(reference, self.env),
            exact=exact,
            episodes=episodes,
            seed=seed,
            brief=brief,
        )
        result = self._measure(request)
        if exact and self._has_exact_values and result.method != "exact":
            raise ValueError(
                "Only an affine policy has an exact value, where no bound on actions binds and no subclass or wrapper "
                "changes the steps. Leave out exact=True."
            )
        if isinstance(policy, RangeWatch):
            result.warnings += policy.warnings()
        if untrained is not None:
            with contextlib.suppress(FloatingPointError):  # it overflows at the start, so it has not become worse
                result.warnings += self._setback_warnings(result, untrained, request)
        share, error = result.figures["share_missed"], result.figures["share_missed_error"]
        if share is not None and share - _SIGNIFICANT * (error or 0.0) > 1 + 1e-9:
            result.warnings.append(f"The learnt policy is worse than the plain one: its share missed is {share:.3g}.")
        return result

    @property
    def _has_exact_values(self) -> bool:
        return False

    def _measure(self, request: Request) -> Evaluation:
        if not is_scorable(self.env, request.episodes):
            return by_episodes(self.metadata, self.new_env, request)
        if request.reference is not None or self.solution is not None:
            return by_solver(self.env, request)
        if isinstance(found := self.best_found, str):
            result = by_solver(self.env, request)
            return replace(result, method=f"{result.method} {found}") if found else result
        result = by_solver(self.env, replace(request, reference=batch_policy(found, self.env)))
        result.figures["best_found_objective"] = result.figures.pop("reference_objective", found.objective)
        result.method += " The regret is measured against the best policy that a plan found."
        return result

    def _merit(self, figures: Figures) -> tuple[str, float, float]:
        """The name, value and standard error of the figure that tells which of two policies is better."""
        objective = figures["objective"]
        return self.objective_name, -math.inf if objective is None else objective, figures["objective_error"] or 0.0

    def _setback_warnings(self, result: Evaluation, untrained: Any, request: Request) -> list[str]:
        if not result.is_settled:
            return []
        name, after, after_error = self._merit(result.figures)
        start = replace(request, agent=untrained, policy=batch_policy(untrained, self.env), exact=None, brief=True)
        # A few episodes settle the usual case, in which learning has clearly helped.
        for episodes in dict.fromkeys((min(FEW_EPISODES, request.episodes or FEW_EPISODES), request.episodes)):
            _, before, before_error = self._merit(self._measure(replace(start, episodes=episodes)).figures)
            margin = _SIGNIFICANT * math.hypot(before_error, after_error) + 1e-9 * abs(before)
            if before == -math.inf or after > before + margin:
                return []
        if after >= before - margin:
            return []
        now = "has no finite value" if after == -math.inf else f"is {after:.4g}"
        return [
            f"The agent is worse than it began: its {name} {now}, and was {before:.4g} before it learnt. "
            "Try more steps, another seed or another agent."
        ]

    def stand_in_figures(self, discount_rate: float) -> Figures:
        """What it costs an agent to learn with this discount in place of the problem's own objective."""
        return {}

    def _rows(self, figures: Figures) -> list[list[Any]]:
        """A label, the learnt figure and the best one."""
        best = figures[_YARDSTICKS[_yardstick(figures)]]
        labels = {"objective": f"objective ({self.objective_name})", "regret": "regret", "share_missed": "share missed"}
        rows = [
            [label, with_error(figures[name], figures[f"{name}_error"]), best if name == "objective" else 0.0]
            for name, label in labels.items()
        ]
        return rows[:1] if best is None else rows

    def _constraint_line(self, figures: Figures) -> list[str]:
        if (gap := figures.get("constraint_gap")) is None:
            return []
        target = self.metadata["constraint"]["target"]
        mean = with_error(target + gap, figures.get("constraint_gap_error"))
        return [f"The constrained mean is {mean}, for a target of {target:g}."]

    def summary(self, evaluation: Evaluation) -> str:
        """The evaluation as text for a terminal."""
        figures = evaluation.figures
        header = ["", "learnt", _yardstick(figures)]
        rows = self._rows(figures)
        if all(row[2] is None for row in rows):
            header, rows = header[:2], [row[:2] for row in rows]
        lines = [terminal_table(header, rows), "", *self._constraint_line(figures)]
        if figures["share_missed"] is not None:
            lines.append(
                f"A share missed of 1 is no better than the plain policy, whose objective is "
                f"{figures['plain_objective']:.4g}."
            )
        return "\n".join([*lines, f"Evaluation of the mean action: {evaluation.method}"])

    def optimal_parameters(self) -> dict[str, Any]:
        """The optimum under the names of the columns of an agent's history, where it has such a form."""
        target = (self.metadata.get("constraint") or {}).get("target")
        return {} if target is None else {"terminal_mean": target}

    @property
    def solution(self) -> solutions.Solution | None:
        """The optimum, where it can be found. The solver remembers it, until a policy proves it wrong."""
        try:
            return solutions.solve(self.env)
        except solutions.Unsolvable:
            return None

    def planned(self, **settings: Any) -> PlannedPolicy | str:
        """The best policy that a plan finds, or why there is none. That is empty if the equations are not known."""
        if obstacle(self.env, WATCHERS) or "history" in self.metadata:
            return ""
        try:
            return plan(self.env, **{"seed": 0, "progress_bar": sys.stderr.isatty(), **settings})
        except (ValueError, DivergenceError) as reason:
            return f"No plan can stand in for it: {reason}"

    @functools.cached_property
    def best_found(self) -> PlannedPolicy | str:
        """The yardstick where there is no optimum."""
        with warnings.catch_warnings(action="ignore"):  # they advise on a budget that only `solve` takes
            found = self.planned()
        return "" if isinstance(found, PlannedPolicy) and not math.isfinite(found.objective) else found

    @functools.cached_property
    def optimal_slices(self) -> list[Slice]:
        """Cuts through the states that the optimum visits."""
        return list(slices_along(self.env, self.new_env, batch_policy(self.solution, self.env)))

    def curves(self, agent: Any, reference: Any = None, *, middle_only: bool = False) -> list[Curve]:
        """The agent's mean action beside that of the yardstick, where that goes. Empty for odd spaces."""
        if obstacle(self.env, WATCHERS) and not (
            self.has_continuous_actions and isinstance(self.env.observation_space, Box)
        ):
            return []
        name, best = (plots.REFERENCE, reference) if self.solution is None else (plots.OPTIMUM, self.solution)
        if best is None and not isinstance(self.best_found, str):
            name, best = plots.BEST_FOUND, self.best_found
        actors = {LEARNT: agent} if best is None else {LEARNT: agent, name: best}
        policies = {label: batch_policy(actor, self.env) for label, actor in actors.items()}
        leader = list(policies.values())[-1]
        slices = self.optimal_slices if self.solution else slices_along(self.env, self.new_env, leader)
        chosen = [each for each in slices if each.is_middle or not middle_only]
        return [each.curve(label, policy) for each in chosen for label, policy in policies.items()]

    def plots(self, agent: Any, evaluation: Evaluation, reference: Any = None) -> dict[str, "Figure"]:
        """Figures of the result, by file name."""
        figures = self.returns_plot({LEARNT: evaluation.returns})
        try:
            curves = self.curves(agent, reference)
        except FloatingPointError:  # an unstable policy, which the evaluation has reported
            return figures
        return {"policy.png": plots.policy_figure(curves, "The learnt mean action"), **figures} if curves else figures

    def returns_plot(self, returns: dict[str, Any]) -> dict[str, "Figure"]:
        """By its file name, the distribution of each policy's `returns`. Those may be None."""
        known = {name: each for name, each in returns.items() if each is not None}
        level = (self.metadata.get("risk") or {}).get("level")
        return {"returns.png": plots.returns_figure(known, level)} if known else {}
