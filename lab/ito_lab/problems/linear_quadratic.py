"""The paper's ergodic linear-quadratic task, where an affine policy has an exact value."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ito_envs import ErgodicLQEnv, solutions
from ito_lab.problems.closed_forms import is_unchanged, log_variances, power_of_two
from ito_lab.problems.general import Problem
from ito_lab.problems.measures import Evaluation, Figures, standard_error, tail_warnings, yardsticks
from ito_lab.problems.policies import Policy, WithinOwnBounds, affine_policy
from ito_lab.problems.simulation import Request
from ito_lab.problems.stand_in import discount_regret

_PATHS, _PATHS_TO_WATCH_THE_BOUND = 512, 32
_CLIPPED_SHARE_THAT_MATTERS = 0.001
_MOST_STEPS_OF_A_PATH = 2_000_000
_DEFAULT_TIME = 500.0


class _Paths(NamedTuple):
    regrets: np.ndarray
    clipped_share: float
    action_size: float  # the root mean square, before clipping


def _acting(policy: solutions.AffinePolicy, env: ErgodicLQEnv) -> Policy:
    slope, intercept, _ = policy.per_step(1, *env.simulator.params["B"].shape[::-1])
    return lambda states: states.dot(slope[0].T) + intercept[0]


def _settling_time(env: ErgodicLQEnv, optimum: Any) -> float:
    params = env.simulator.params
    return 5 / max(-np.linalg.eigvals(params["A"] + optimum.policy.slope.T @ params["B"]).real.max(), 0.05)


def _simulate(env: ErgodicLQEnv, optimum: Any, policy: Policy, paths: int, seed: int) -> _Paths:
    """Regret is the stationary mean of -(a - a*)' H (a - a*) / 2, for the optimal action a* and curvature H."""
    simulator, bound = env.simulator, env.action_space.high  # type: ignore[attr-defined]
    best, settling = _acting(optimum.policy, env), math.ceil(_settling_time(env, optimum) / env.metadata["dt"])
    rng, states = np.random.default_rng(seed), np.tile(simulator.initial_state, (paths, 1))
    regrets, clipped, square = np.zeros(paths), 0.0, 0.0
    for step in range(2 * settling):
        wanted = policy(states)
        actions = wanted.clip(-bound, bound)
        if step >= settling:
            departures = actions - best(states)
            regrets -= np.vecdot(departures.dot(optimum.action_curvature), departures) / (2 * settling)
            clipped += float((wanted != actions).any(axis=1).mean()) / settling
            square += float(np.mean(wanted**2)) / settling
        noise = simulator.draw_noise(rng, 0, 1, paths)[0]
        states, _ = simulator.transition(simulator.params, 0.0, states, actions, noise)
        if not abs(states).max() < 1e100:
            return _Paths(regrets=np.full(paths, np.inf), clipped_share=1.0, action_size=math.inf)
    return _Paths(regrets=regrets, clipped_share=clipped, action_size=math.sqrt(square))


class LinearQuadratic(Problem):
    @functools.cached_property
    def _optimum_or_reason(self) -> Any:
        try:
            return solutions.linear_quadratic_optimum(self.env.unwrapped)
        except ValueError as reason:
            return str(reason)

    @property
    def _optimum(self) -> Any:
        """The optimum if actions had no bound, or None."""
        return None if isinstance(self._optimum_or_reason, str) else self._optimum_or_reason

    @functools.cached_property
    def _optimal_paths(self) -> _Paths:
        core = self.env.unwrapped
        return _simulate(core, self._optimum, _acting(self._optimum.policy, core), _PATHS_TO_WATCH_THE_BOUND, 0)

    @property
    def _has_closed_form(self) -> bool:
        if self._optimum is None or not is_unchanged(self.env, ErgodicLQEnv):
            return False
        return self._optimal_paths.clipped_share < _CLIPPED_SHARE_THAT_MATTERS

    @property
    def score(self) -> str:
        return "regret" if self._has_closed_form else "objective"

    @property
    def default_time(self) -> float:
        return _DEFAULT_TIME

    @property
    def action_scale(self) -> float:
        if self._optimum is None:
            return 1.0
        return power_of_two(self._optimal_paths.action_size / self.presets["action_size"])

    @property
    def _has_exact_values(self) -> bool:
        return True

    def planned(self, **settings: Any) -> Any:
        """A system that has no optimum has no best policy to find."""
        return "" if self._optimum is None else super().planned(**settings)

    def check_size(self) -> None:
        time = 0.0 if self._optimum is None else 2 * _settling_time(self.env.unwrapped, self._optimum)
        if (steps := time / self.metadata["dt"]) > _MOST_STEPS_OF_A_PATH:
            raise ValueError(
                f"Evaluating this problem takes paths of {steps:.3g} steps, and the limit is "
                f"{_MOST_STEPS_OF_A_PATH:,}. Use a larger dt."
            )

    def _measure(self, request: Request) -> Evaluation:
        if not self._has_closed_form:
            result = super()._measure(request)
            if self._optimum is None and result.figures["optimal_objective"] is None:
                result.warnings.append(self._optimum_or_reason)
            figures = result.figures
            figures |= {"average_reward": figures["objective"], "optimal_average_reward": figures["optimal_objective"]}
            return result
        core, optimum = self.env.unwrapped, self._optimum
        affine = None if request.exact is False else affine_policy(request.agent, core.metadata)
        policy: Any = request.policy if affine is None else WithinOwnBounds(_acting(affine, core), request.agent)
        value = None if affine is None else solutions.linear_quadratic_value(core, affine).average_reward
        # A bound cannot steady a system that is unstable without it, so such a policy needs no simulation.
        is_exact = value is not None and (
            value == -math.inf
            or not (
                _simulate(core, optimum, policy, _PATHS_TO_WATCH_THE_BOUND, request.seed).clipped_share
                or policy.has_clipped
            )
        )
        if is_exact:
            error, result = None, Evaluation({}, "exact")
        else:
            paths = request.episodes or _PATHS
            regrets = _simulate(core, optimum, policy, paths, request.seed).regrets
            value, error = optimum.average_reward - float(regrets.mean()), None
            result = Evaluation({}, f"{paths:,} simulated paths")
            if math.isfinite(value):
                error, result.warnings = standard_error(regrets), tail_warnings(regrets, "regret")
        if value == -math.inf:
            result.warnings = [
                "The system is unstable under the mean action, so its average reward has no finite value."
            ]
        actions, states = core.simulator.params["B"].shape
        idle = solutions.AffinePolicy(np.zeros((actions, states)), np.zeros(actions))
        figures = yardsticks(
            value, error, optimum.average_reward, solutions.linear_quadratic_value(core, idle).average_reward
        )
        result.figures = {"average_reward": figures["objective"], "optimal_average_reward": optimum.average_reward}
        result.figures |= figures
        return result

    def stand_in_figures(self, discount_rate: float) -> Figures:
        return {"discount_regret": discount_regret(self.env.unwrapped, discount_rate)} if self._has_closed_form else {}

    def optimal_parameters(self) -> dict[str, Any]:
        if not self._has_closed_form:
            return {}
        policy = self._optimum.policy
        return {
            "policy.slope": policy.slope,
            "policy.intercept": policy.intercept,
            "policy.log_variance": log_variances(policy.covariance),
            "running_reward_rate": self._optimum.exploring_average_reward,
        }
