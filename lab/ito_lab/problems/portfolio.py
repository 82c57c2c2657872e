"""The paper's mean-variance portfolio, on a simulated market or on a history of prices."""

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ito_envs import DiffusionVectorEnv, MeanVarianceEnv, solutions
from ito_envs.solutions.episodes import play_episodes
from ito_envs.solutions.mean_variance import return_moments
from ito_lab.problems import plots
from ito_lab.problems.closed_forms import is_unchanged, log_variances, power_of_two
from ito_lab.problems.general import Problem
from ito_lab.problems.measures import Evaluation, Figures, standard_error, tail_warnings, yardsticks
from ito_lab.problems.policies import Policy, WithinOwnBounds, affine_policy
from ito_lab.problems.simulation import Request
from ito_lab.rendering import with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EPISODES, _EPISODES_TO_WATCH_THE_BOUND = 2048, 512
_SHOWN_EPISODES = 256
_MOST_NOISE = 100_000_000  # numbers drawn at once
_CLIPPED_SHARE_THAT_MATTERS = 0.01
_FEWEST_INDEPENDENT_WINDOWS = 5
_DEFAULT_EPISODES = 512
_MOST_ASSETS_WITH_LEARNT_COVARIANCES = 8


class _Sample(NamedTuple):
    """Per episode: terminal wealth, and unbiased estimates of its first two moments."""

    wealth: np.ndarray
    first: np.ndarray
    second: np.ndarray
    clipped_share: float = 0.0


def _acting(policy: solutions.AffinePolicy, env: MeanVarianceEnv) -> Policy:
    """For episodes that run in step."""
    steps, dt = env.simulator.horizon_steps or 0, env.metadata["dt"]
    slopes, intercepts, _ = policy.mean_action().per_step(steps, 1, env.diffusion.action_size)

    def act(observations: np.ndarray) -> np.ndarray:
        step = round(observations[0, 0] / dt)
        return observations[:, 1:].dot(slopes[step].T) + intercepts[step]

    return act


def _simulate(env: MeanVarianceEnv, optimum: Any, policy: Policy, episodes: int, seed: int) -> _Sample:
    """Sample only the departures from the optimum. With b = a + slope x, and q the optimum's decay per step,

    E[X_T] = q^K x_0 + sum q^(K-k-1) E[b . E[R]]      E[X_T^2] = q^K x_0^2 + sum q^(K-k-1) E[b' E[R R'] b]
    """
    mean_return, _, second_moment = return_moments(env)
    copies, bound = DiffusionVectorEnv(env, episodes), env.action_space.high  # type: ignore[attr-defined]
    observations, _ = copies.reset(seed=seed)
    kept = math.exp(-optimum.decay * env.metadata["dt"])
    first, second = observations[:, 1], observations[:, 1] ** 2
    clipped = np.zeros(episodes, dtype=bool)
    for _ in range(env.simulator.horizon_steps or 0):
        actions = policy(observations)
        departures = actions.clip(-bound, bound) + observations[:, 1:] * optimum.slope
        first = kept * first + departures.dot(mean_return)
        second = kept * second + np.vecdot(departures.dot(second_moment), departures)
        observations, _, _, _, info = copies.step(actions)
        clipped |= info["action_clipped"]
    return _Sample(wealth=observations[:, 1], first=first, second=second, clipped_share=float(clipped.mean()))


class Portfolio(Problem):
    takes_prices = True

    def __init__(self, env: Any, *makers: Any) -> None:
        super().__init__(env, *makers)
        self._core: MeanVarianceEnv = env.unwrapped
        self._start = float(self._core.simulator.initial_state[0])
        self._target = self._core.metadata["constraint"]["target"]

    @property
    def score(self) -> str:
        return "sharpe"

    @property
    def default_time(self) -> float:
        return _DEFAULT_EPISODES * self.metadata["horizon"]

    @property
    def action_scale(self) -> float:
        if self._core.returns is not None or self._core.has_factor or self.metadata.get("irregular_steps"):
            return power_of_two(max(abs(self._start), abs(self._target - self._start)))
        first_holdings = self._optimum.slope * (self._optimum.multiplier - self._start)
        return power_of_two(abs(first_holdings).max() / self.presets["action_size"])

    def defaults(self, agent: str, action_scale: float | None = None) -> dict[str, Any]:
        """Learning every covariance of many assets takes Newton minutes, so it is told the history's."""
        settings, returns = super().defaults(agent, action_scale), self._core.returns
        if agent == "newton" and returns is not None and returns.shape[1] > _MOST_ASSETS_WITH_LEARNT_COVARIANCES:
            moments = returns.T @ returns / (len(returns) * self.metadata["dt"])
            settings["policy"] = {"name": "mean-variance-moments", "second_moments": moments.tolist()}
        return settings

    @functools.cached_property
    def _optimum(self) -> Any:
        """The optimum if actions had no bound."""
        return solutions.mean_variance_optimum(self._core)

    @functools.cached_property
    def _bound_binds(self) -> bool:
        policy, episodes = _acting(self._optimum.policy, self._core), self._affordable(_EPISODES_TO_WATCH_THE_BOUND)
        return _simulate(self._core, self._optimum, policy, episodes, 0).clipped_share >= _CLIPPED_SHARE_THAT_MATTERS

    @property
    def _has_closed_form(self) -> bool:
        return self._has_exact_values and is_unchanged(self.env, MeanVarianceEnv) and not self._bound_binds

    @property
    def _has_exact_values(self) -> bool:
        return self._core.returns is None and not self._core.has_factor

    def _affordable(self, episodes: int) -> int:
        numbers = (self._core.simulator.horizon_steps or 1) * self._core.diffusion.action_size
        return max(2, min(episodes, _MOST_NOISE // numbers))

    def _measure(self, request: Request) -> Evaluation:
        if self._core.has_factor and self.solution is not None:
            result = self._with_factor(request, self.solution)
        elif self._core.has_factor or not is_unchanged(self.env, MeanVarianceEnv):
            result = self._through_step(request)
        else:
            result = self._on_market(request) if self._core.returns is None else self._on_history(request)
        if result.figures["objective"] is None and self.solution is not None:
            scored = super()._measure(replace(request, brief=True)).figures
            result.figures |= {name: scored[name] for name in yardsticks(None, None)}
        if result.figures["sharpe"] is None:
            result.warnings.append("Terminal wealth does not vary under the mean action, so it has no Sharpe ratio.")
        return result

    def _wealth_figures(self, mean: float, variance: float) -> Figures:
        sharpe = (mean - self._start) / math.sqrt(variance) if variance > 0 else None
        figures = {"mean": mean, "variance": variance, "sharpe": sharpe, "optimal_sharpe": None}
        return {**figures, **yardsticks(None, None), "constraint_gap": mean - self._target}

    def _sampled(self, sample: _Sample, method: str) -> Evaluation:
        mean = float(sample.first.mean())
        variance = max(float(sample.second.mean()) - mean**2, 0.0) if np.ptp(sample.wealth) else 0.0
        figures = {**self._wealth_figures(mean, variance), "constraint_gap_error": standard_error(sample.first)}
        if (sharpe := figures["sharpe"]) is not None:
            spread = sample.second - 2 * mean * sample.first
            figures["sharpe_error"] = standard_error(sample.first / variance**0.5 - sharpe / (2 * variance) * spread)
        return Evaluation(figures, method, tail_warnings(sample.wealth, "terminal wealth"), sample.wealth)

    def _through_step(self, request: Request) -> Evaluation:
        episodes = request.episodes or _EPISODES
        wealth = play_episodes(self.new_env, request.policy, episodes, request.seed).last[:, 1]
        sample = _Sample(wealth=wealth, first=wealth, second=wealth**2)
        return self._sampled(sample, f"{episodes:,} simulated episodes, since the closed forms may not describe them")

    def _with_factor(self, request: Request, best: solutions.Solution) -> Evaluation:
        """The Lagrangian and the gap give both moments, with far less noise than a sample of wealth has."""
        result, aim = super()._measure(request), best.multiplier or 0.0
        sample = self._through_step(replace(request, episodes=min(request.episodes or _EPISODES, _SHOWN_EPISODES)))
        objective, gap = result.figures["objective"], result.figures.get("constraint_gap")
        if objective is None or gap is None:
            return sample
        variance = (aim - self._target) ** 2 - objective - (self._target + gap - aim) ** 2
        figures = self._wealth_figures(self._target + gap, variance if sample.figures["variance"] else 0.0)
        figures["optimal_sharpe"] = (self._target - self._start) / math.sqrt(max(-best.objective, 1e-300))
        return replace(result, figures=figures | result.figures, terminal_wealth=sample.terminal_wealth, returns=None)

    def _on_market(self, request: Request) -> Evaluation:
        core, optimum = self._core, self._optimum
        episodes = self._affordable(request.episodes or _EPISODES)
        affine = None if request.exact is False else affine_policy(request.agent, core.metadata)
        policy: Any = request.policy if affine is None else WithinOwnBounds(_acting(affine, core), request.agent)
        sample = _simulate(core, optimum, policy, episodes, request.seed)
        if affine is not None and not (sample.clipped_share or policy.has_clipped):
            value = solutions.mean_variance_value(core, affine)
            error, result = None, Evaluation(self._wealth_figures(value.mean, value.variance), "exact")
            result.terminal_wealth = sample.wealth
        else:
            error = standard_error(sample.second - 2 * optimum.multiplier * sample.first)
            result = self._sampled(sample, f"{episodes:,} simulated episodes")
        if self._bound_binds:
            result.warnings.append(
                f"max_action={core.action_space.high.max():g} binds the best policy, so the Sharpe ratio of "  # type: ignore[attr-defined]
                f"{optimum.sharpe:.4g} that it has without a bound is out of reach, and the target may be too."
            )
            return result

        def lagrangian(mean: Any, variance: Any) -> float:
            return (optimum.multiplier - self._target) ** 2 - (mean - optimum.multiplier) ** 2 - variance

        best = solutions.mean_variance_value(core, optimum.policy.mean_action())
        learnt = lagrangian(result.figures["mean"], result.figures["variance"])
        result.figures |= yardsticks(learnt, error, lagrangian(best.mean, best.variance), lagrangian(self._start, 0.0))
        result.figures["optimal_sharpe"] = optimum.sharpe
        return result

    def _on_history(self, request: Request) -> Evaluation:
        core, dt = self._core, self.metadata["dt"]
        simulator, returns, bound = core.simulator, core.returns, core.action_space.high  # type: ignore[attr-defined]
        assert returns is not None and simulator.horizon_steps is not None
        windows = len(returns) - simulator.horizon_steps + 1
        wealth = np.tile(simulator.initial_state, (windows, 1))
        ruined = np.zeros(windows, dtype=bool)
        for step in range(simulator.horizon_steps):
            actions = request.policy(np.insert(wealth, 0, step * dt, axis=1)).clip(-bound, bound)
            wealth, _ = simulator.transition(simulator.params, step * dt, wealth, actions, returns[step:][:windows])
            ruined |= wealth[:, 0] <= 0
        figures = self._wealth_figures(float(wealth.mean()), float(wealth.var()))
        independent = len(returns) // simulator.horizon_steps
        if (sharpe := figures["sharpe"]) is not None:  # as for so many independent, normal returns
            figures["sharpe_error"] = math.sqrt((1 + sharpe**2 / 2) / independent)
        method = f"all {windows:,} overlapping windows of the history ({independent} independent)"
        result = Evaluation(figures, method, [], wealth[:, 0])
        if independent < _FEWEST_INDEPENDENT_WINDOWS:
            result.warnings.append(
                f"The history holds fewer than {_FEWEST_INDEPENDENT_WINDOWS} independent windows, so the variance is "
                "understated and the Sharpe ratio means little. Give more rows, or a shorter horizon."
            )
        if ruined.any():
            result.warnings.append(
                f"Wealth fell to zero or below in {ruined.mean():.1%} of the windows. `itogym backtest` caps leverage."
            )
        return result

    def _merit(self, figures: Figures) -> tuple[str, float, float]:
        if figures["optimal_objective"] is not None:
            return super()._merit(figures)
        direction = math.copysign(1.0, self._target - self._start)
        name = "Sharpe ratio" if direction > 0 else "Sharpe ratio towards the target"
        return name, direction * (figures["sharpe"] or 0.0), figures.get("sharpe_error") or 0.0

    def _rows(self, figures: Figures) -> list[list[Any]]:
        best = figures["optimal_sharpe"] or None
        return [
            ["Sharpe ratio", with_error(figures["sharpe"], figures.get("sharpe_error")), best],
            [
                "mean terminal wealth",
                with_error(figures["mean"], figures.get("constraint_gap_error")),
                best and self._target,
            ],
            ["variance", figures["variance"], best and ((self._target - self._start) / best) ** 2],
            *(super()._rows(figures) if figures["objective"] is not None else []),
        ]

    def _constraint_line(self, figures: Figures) -> list[str]:
        return []  # the table has the mean

    def summary(self, evaluation: Evaluation) -> str:
        target = f"Target: a mean terminal wealth of {self._target:g} from {self._start:g}"
        return f"{target}\n\n{super().summary(evaluation)}"

    def optimal_parameters(self) -> dict[str, Any]:
        if not self._has_closed_form:
            return super().optimal_parameters()
        optimum = self._optimum
        return {
            "policy.slope": optimum.slope,
            "policy.log_variance": log_variances(optimum.covariance),
            "policy.variance_decay": optimum.decay,
            "critic.decay": optimum.decay,
            "multiplier": optimum.multiplier,
            "terminal_mean": self._target,
        }

    def plots(self, agent: Any, evaluation: Evaluation, reference: Any = None) -> dict[str, "Figure"]:
        wealth, mean = evaluation.terminal_wealth, evaluation.figures["mean"]
        assert wealth is not None and mean is not None
        return {
            **super().plots(agent, evaluation, reference),
            "wealth.png": plots.wealth_figure(wealth, mean, self._target),
        }
