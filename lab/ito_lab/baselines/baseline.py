"""A Stable-Baselines3 algorithm behind the face of our agents."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from tqdm.auto import tqdm

from ito_agents.core.checks import DivergenceError, check_choice, check_count, check_rows
from ito_agents.experience.clocks import refuse_repeats
from ito_agents.policies import storage
from ito_envs.copying import copy_as_it_is
from ito_lab.baselines.settings import BASELINES, full_settings, time_step
from ito_lab.environments import with_first_bounds
from ito_lab.extras import require_extra
from ito_lab.problems import Problem, open_problem, problem_type
from ito_wrappers.vector import BoundedAction, ExpectedShortfall, LagrangeMultiplier

FORMAT = "itogym-baseline"
FORMAT_VERSION = 2  # in version 1, the default bounds of an environment did not follow its other arguments

Callback = Callable[[Any], bool | None]

_LEAST_STRETCH = 100  # steps; keeping the last good weights after every single step would cost more than the step
_GROWTH_BETWEEN_ROWS = 1.01
_LEAST_ANNEALED_SHARE = 0.01


class Baseline:
    """PPO, A2C, SAC or TD3 on copies of an environment. `model` is SB3's own object.

    The model sees normalised observations, wealth relative to the multiplier, and actions in [-1, 1].
    `predict` takes and gives those of the plain environment.

    Args:
        name: "ppo", "a2c", "sac" or "td3".
        env_id: A registered id, `file.py:function`, or a single environment. Further copies of that are deep copies.
        env_arguments: The keyword arguments that go with an id or a function.
        seed: Fixes all of the run's randomness. None draws one.
        settings: SB3's own, such as `learning_rate`, and those that docs/compare.md lists, such as `copies`.
    """

    engine = "sb3"

    def __init__(
        self,
        name: str,
        env_id: str | gym.Env[Any, Any] | Problem,
        env_arguments: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = check_choice("baseline", name, BASELINES)
        require_extra("sb3", f"The agent {name}")
        from ito_lab.baselines import adapter, model

        self.seed = int(np.random.default_rng().integers(2**32)) if seed is None else check_count("seed", seed, 0)
        given = dict(settings or {})
        problem = _problem(env_id, env_arguments)
        self.settings = full_settings(name, problem, given)
        copies = self.settings["copies"]
        env = adapter.same_step_copies(problem, copies)
        self._metadata, self._plain_actions = dict(env.metadata), env.single_action_space
        self._layers = str(problem.env)
        self.engine_reason = f"Stable-Baselines3's {name.upper()} on {copies} {'copy' if copies == 1 else 'copies'}"
        self.num_timesteps = 0
        self._rows: list[dict[str, float]] = []
        self._adapter = adapter.VecEnvAdapter(self._wrapped(env), self.settings.get("restart_runaways", False))
        self._learning, self._predicting = model.OwnRandomness(), model.OwnRandomness()
        with self._learning.active():
            self.model = model.build_model(name, self._adapter, self.settings, self._next_seed(), self._learning_rate)
        with self._predicting.active():
            model.torch.manual_seed(self._next_seed() + 1)
        self._good = model.learnt_arrays(self.model)
        self._needs_restart = False

    def _wrapped(self, env: VectorEnv) -> VectorEnv:
        self.action_bounds: tuple[np.ndarray, np.ndarray] | None = None  # what [-1, 1] is mapped onto
        self._lagrange: LagrangeMultiplier | None = None
        box, reach = env.single_action_space, self.settings["action_range"] or math.inf
        if isinstance(box, Box):
            if not np.issubdtype(box.dtype, np.floating):
                raise ValueError(f"The baselines take no whole numbers from {box}. Declare them as Discrete choices.")
            low, high = np.maximum(box.low, -reach), np.minimum(box.high, reach)
            if not np.isfinite([low, high]).all():
                raise ValueError("Stable-Baselines3 needs bounded actions. Set action_range to the largest useful one.")
            if (low > high).any():
                raise ValueError(f"action_range={reach:g} leaves no action that the environment allows. Raise it.")
            env, self.action_bounds = BoundedAction(env, low, high), (low, high)
        if self._metadata.get("constraint"):
            env = self._lagrange = LagrangeMultiplier(env, step_size=self.settings["multiplier_step_size"])
        return ExpectedShortfall(env) if self._metadata.get("risk") else env

    def _next_seed(self) -> int:
        """Neighbouring seeds share no copy's noise, and a restart does not replay the first episodes."""
        return int(np.random.SeedSequence(self.seed, spawn_key=(self.num_timesteps,)).generate_state(1)[0])

    def _learning_rate(self, _progress_of_one_call: float) -> float:
        share = 1 - self.num_timesteps / (self.settings["anneal_steps"] or math.inf)
        return self.settings["learning_rate"] * max(share, _LEAST_ANNEALED_SHARE)

    def __copy__(self) -> "Baseline":
        """One that goes on predicting as this does now."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), model=copy.copy(self.model), _lagrange=copy.copy(self._lagrange))
        twin.model.policy, normalizer = copy.deepcopy(self.model.policy), self.model.get_vec_normalize_env()
        frozen = copy.deepcopy(normalizer)  # without its environment
        twin.model.get_vec_normalize_env = lambda: frozen
        return twin

    @property
    def multiplier(self) -> float | None:
        """The constraint's Lagrange multiplier, or None if the task has no constraint."""
        return None if self._lagrange is None else float(self._lagrange.multiplier)

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        if 0 < self.num_timesteps <= self.settings.get("learning_starts", 0):
            return [f"{self.name} has made no update yet. Give it more steps than learning_starts."]
        return []

    @property
    def history(self) -> dict[str, np.ndarray]:
        """Columns of the learning curve. Rewards are those earned while exploring, since the row before."""
        rows = [*(row for row in self._rows if row["steps"] < self.num_timesteps), self._row()]
        table = {name: np.array([row[name] for row in rows if row["steps"]]) for name in rows[-1]}
        steps, reward, episodes = table.pop("steps").astype(np.int64), table.pop("reward"), table.pop("episodes")
        if self._metadata.get("objective") == "episodic":
            ended = np.diff(episodes, prepend=0) > 0
            averages = np.diff(reward[ended], prepend=0) / np.diff(episodes[ended], prepend=0)
            return {"steps": steps[ended], "episode_reward": averages, **{k: v[ended] for k, v in table.items()}}
        time = steps * time_step(self._metadata)
        rates = np.diff(reward, prepend=0) / np.diff(time, prepend=0)
        return {"steps": steps, "reward_rate": rates, "running_reward_rate": reward / time, **table}

    def _row(self) -> dict[str, float]:
        row = {"steps": self.num_timesteps, "reward": self._adapter.total_reward, "episodes": self._adapter.episodes}
        return row if self.multiplier is None else {**row, "multiplier": self.multiplier}

    def learn(
        self, total_timesteps: int, callback: Callback | Sequence[Callback] | None = None, progress_bar: bool = False
    ) -> Self:
        """Learn from `total_timesteps` more steps, rounded up to whole rollouts. A second call continues.

        `callback(agent)` runs after every stretch of steps, and stops learning by returning False.
        After Ctrl-C or a `DivergenceError` the agent stands at its last good update.

        Args:
            total_timesteps: How many more steps to take, over all copies.
            callback: A function of the agent, or a list of them.
            progress_bar: Whether to show one.

        Returns:
            The baseline itself.
        """
        total = check_count("total_timesteps", total_timesteps, 0)
        if self._metadata.get("dt"):  # otherwise time is counted in steps
            refuse_repeats(self._layers)
        callbacks = [callback] if callable(callback) else list(callback or [])
        start = self.num_timesteps
        with tqdm(total=total, unit="step", unit_scale=True, disable=not progress_bar) as bar:
            while (left := start + total - self.num_timesteps) > 0:
                self._learn_stretch(min(left, _LEAST_STRETCH))
                bar.update(min(self.num_timesteps - start, total) - bar.n)
                if False in [each(self) for each in callbacks]:
                    break
        for note in self.notes:
            warnings.warn(note, stacklevel=2)
        return self

    def _learn_stretch(self, steps: int) -> None:
        from ito_lab.baselines import model

        before = self._row()
        try:
            with self._learning.active():
                if self._needs_restart:
                    model.restart_episodes(self.model, self._next_seed())
                    self._needs_restart = False
                self.model.learn(steps, log_interval=None, reset_num_timesteps=False)
            learnt = model.learnt_arrays(self.model)
            if not _all_finite(learnt):
                raise FloatingPointError("the weights are no longer finite")
        except BaseException as error:
            # Torch and the wrappers answer a policy whose output is not finite with a ValueError.
            is_divergence = isinstance(error, FloatingPointError) or (
                isinstance(error, ValueError)
                and ("constraint" in str(error) or not _all_finite(model.learnt_arrays(self.model)))
            )
            self._stand_at(self._good, before)
            if not is_divergence:
                raise
            cause = str(error).rstrip(".") if isinstance(error, FloatingPointError) else "the policy is not finite"
            raise DivergenceError(
                f"Learning diverged after step {self.num_timesteps:,}: {cause}. The agent keeps its weights from "
                "that step. Try a smaller learning_rate or action_range."
            ) from None
        self._good, self.num_timesteps = learnt, self.model.num_timesteps
        if not self._rows or self.num_timesteps >= self._rows[-1]["steps"] * _GROWTH_BETWEEN_ROWS:
            self._rows.append(self._row())

    def _stand_at(self, learnt: dict[str, np.ndarray], row: Mapping[str, Any]) -> None:
        from ito_lab.baselines import model

        model.set_learnt_arrays(self.model, learnt)
        self._good, self._needs_restart = learnt, True
        self.num_timesteps = self.model.num_timesteps = row["steps"]
        self._adapter.total_reward, self._adapter.episodes = row["reward"], row["episodes"]
        if self._lagrange is not None:
            self._lagrange.multiplier = row["multiplier"]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, None]:
        """Choose actions, as in Stable-Baselines3.

        Args:
            observation: One observation, or a batch of them.
            state: Unused.
            episode_start: Unused.
            deterministic: Whether to leave out the exploration.

        Returns:
            The action or actions, and None.
        """
        shape = self.model.observation_space.shape
        rows, is_single = check_rows("observation", observation, shape)
        if self.multiplier is not None:
            rows = rows.copy()
            rows[:, self._metadata["constraint"]["state_index"]] -= self.multiplier
        seen = self.model.get_vec_normalize_env().normalize_obs(self._adapter.seen(rows.reshape(-1, *shape)))
        if deterministic:
            actions = self.model.predict(seen, deterministic=True)[0]
        else:
            with self._predicting.active():
                actions = self.model.predict(seen)[0]
        if self.action_bounds is not None:
            low, high = self.action_bounds
            actions = np.clip((low + high) / 2 + (high - low) / 2 * actions, low, high)
        actions = self._adapter.played(actions).astype(self._plain_actions.dtype)
        return actions[0] if is_single else actions, None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to predict and to learn further, atomically and without pickles.

        Args:
            path: The file, which `load_baseline` opens.
        """
        from ito_lab.baselines import model

        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "agent": self.name,
            "seed": self.seed,
            "settings": self.settings,
            "steps": self.num_timesteps,
            "history": [*self._rows, self._row()],
        }
        storage.write_archive(path, header, {**self._good, **model.replay_arrays(self.model)})


def _problem(env: Any, env_arguments: Mapping[str, Any] | None) -> Problem:
    if isinstance(env, Problem):
        return env
    if isinstance(env, str):
        return open_problem(env, env_arguments or {})
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"A baseline takes an id or a single Gymnasium environment, not {type(env).__name__}. "
            "For several copies, pass settings={'copies': n}."
        )
    if env_arguments:
        raise ValueError("env_arguments go with an id. The environment that you passed is made already.")
    return problem_type(env)(env, lambda: copy_as_it_is(env))


def _all_finite(arrays: Mapping[str, np.ndarray]) -> bool:
    return all(np.isfinite(array).all() for array in arrays.values())


def load_baseline(
    path: str | os.PathLike[str],
    env_id: str | gym.Env[Any, Any] | Problem,
    env_arguments: Mapping[str, Any] | None = None,
) -> Baseline:
    """Open what `Baseline.save` wrote. It keeps its settings, and further learning starts new episodes.

    Args:
        path: The file.
        env_id: The environment that it learnt on, as `Baseline` takes it.
        env_arguments: The keyword arguments that go with an id.

    Returns:
        The baseline, ready to predict and to learn.
    """
    header, arrays = storage.read_archive(path, {FORMAT: FORMAT_VERSION})
    try:
        settings = dict(header["settings"])
        if header["format_version"] == 1 and isinstance(env_id, str) and "max_action" not in (env_arguments or {}):
            bound = with_first_bounds(env_id, {}).get("max_action")
            settings["action_range"] = min(filter(None, (bound, settings["action_range"])), default=None)
        agent = Baseline(header["agent"], env_id, env_arguments, seed=header["seed"], settings=settings)
        from ito_lab.baselines import model

        learnt = {name: array for name, array in arrays.items() if not name.startswith("replay.")}
        if not _all_finite(learnt):
            raise storage.damaged(path, "it holds NaN or infinity")
        *agent._rows, now = header["history"]
        agent._stand_at(learnt, now)
        model.set_replay_arrays(agent.model, arrays)
    except (KeyError, TypeError) as error:
        raise storage.damaged(path, f"{type(error).__name__}: {error}") from None
    return agent
