"""Applying a rule to a vector environment, in each of Gymnasium's three autoreset modes."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, iterate

from ito_wrappers._checks import plain, step_lengths
from ito_wrappers._rule import Outcome, Rule

Info = dict[str, Any]


class VectorRuleWrapper(VectorWrapper):
    """Tells a rule which copies start, step or idle, and autoresets the episodes that the rule itself ends."""

    def __init__(self, env: VectorEnv, rule: type[Rule], **arguments: Any) -> None:
        if not isinstance(env, VectorEnv):
            raise ValueError(f"This is not a vector environment. Use ito_wrappers.{type(self).__name__}.")
        super().__init__(env)
        self._rule = rule(env, **plain(arguments))
        self.metadata = self._rule.metadata
        if self._rule.observation_space is not env.single_observation_space:
            self.single_observation_space = self._rule.observation_space
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        if self._rule.action_space is not env.single_action_space:
            self.single_action_space = self._rule.action_space
            self.action_space = batch_space(self.single_action_space, self.num_envs)
        # Before Gymnasium 1.4, vector environments of one class share their metadata, so the attribute comes first.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = self.metadata["autoreset_mode"] = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        self._ended = np.zeros(self.num_envs, dtype=bool)  # and not yet reset
        self._ended_by_rule = np.zeros(self.num_envs, dtype=bool)  # of those, the ones that the environment thinks run

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Start episodes.

        Args:
            seed: passed on to the wrapped environment.
            options: passed on too. `"reset_mask"`, a boolean per copy, picks the copies to restart.

        Returns:
            An observation per copy, and the info.
        """
        options = None if options is None else dict(options)  # Gymnasium pops the mask from the dict that it gets
        starting = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        options = self._rule.reset_options(options, resets_all=bool(starting.all()))
        if options is not None and "multiplier" in options and starting.all():
            options.pop("reset_mask", None)  # a multiplier may come only with a full reset
        if self._mode is AutoresetMode.NEXT_STEP and starting.shape == self._ended.shape:
            _cancel_autoresets(self.env.unwrapped, starting & self._ended & ~self._ended_by_rule)
        observations, info = self.env.reset(seed=seed, options=options)
        self._begin(starting)
        return self._rule.observe(observations), dict(info)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Info]:
        """Take `actions`, one per copy. Returns Gymnasium's observations, rewards, terminated, truncated and info."""
        if self._mode is AutoresetMode.DISABLED and self._ended_by_rule.any():
            raise ValueError(
                f"Copies {np.flatnonzero(self._ended_by_rule)} have reached the horizon and autoreset is off. "
                'Call reset(options={"reset_mask": ...}) before step().'
            )
        live = ~self._ended if self._mode is AutoresetMode.NEXT_STEP else np.ones(self.num_envs, dtype=bool)
        with _float_lengths(self.env.unwrapped):
            observations, rewards, terminated, truncated, info = self.env.step(self._rule.act(actions, live))
        info = dict(info)
        if not live.all():
            observations, info = self._restart(self._ended_by_rule, observations, info)
            self._begin(~live)
        inner_ended = (terminated | truncated) & live
        inner = Outcome(
            reward=np.where(live, np.asarray(rewards, dtype=np.float64), 0.0),
            terminated=terminated & live,
            truncated=truncated & live,
            dt=self._lengths(info, live, inner_ended),
        )

        reached = self._reached(observations, info, inner_ended)
        outcome, reports = self._rule.advance(reached, inner, live)
        self._ended = outcome.terminated | outcome.truncated
        self._ended_by_rule = self._ended & ~inner_ended
        if self._mode is AutoresetMode.SAME_STEP and self._ended.any():
            observations, info = self._autoreset_now(reached, observations, info)
        for key, (values, mask) in reports.items():
            info[key], info[f"_{key}"] = np.where(mask, values, 0.0), mask.copy()
        return self._rule.observe(observations), outcome.reward, outcome.terminated, outcome.truncated, info

    def _begin(self, starting: np.ndarray) -> None:
        self._rule.begin(starting)
        self._ended, self._ended_by_rule = self._ended & ~starting, self._ended_by_rule & ~starting

    def _lengths(self, info: Info, live: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """How long each copy's step was. A same-step autoreset moves the step's info to "final_info"."""
        lengths = np.full(self.num_envs, self._rule.dt or 0.0)
        restarted = ended & (self._mode is AutoresetMode.SAME_STEP)
        for source, stepped in ((info, live & ~restarted), (info.get("final_info", {}), restarted)):
            if self._rule.dt and "dt" in source:
                is_rounded = isinstance(self.env.unwrapped, AsyncVectorEnv) and source["dt"].dtype.kind in "iu"
                if is_rounded and self.num_envs > 1:
                    raise ValueError(
                        "A copy gave an integer as info['dt'], and an AsyncVectorEnv then rounds down the other "
                        "copies' lengths. Report float(dt)."
                    )
                mask = stepped & source.get("_dt", True)
                lengths[mask] = step_lengths(np.broadcast_to(np.ravel(source["dt"]), self.num_envs)[mask])
        return lengths

    def _reached(self, observations: Any, info: Info, ended: np.ndarray) -> Any:
        """Return where each copy's step led, which a same-step autoreset hides in the info."""
        if self._mode is not AutoresetMode.SAME_STEP or not self._rule.changes_observations or not ended.any():
            return observations
        reached = np.array(observations)
        reached[ended] = np.stack(info["final_obs"][ended])
        return reached

    def _autoreset_now(self, reached: Any, observations: Any, info: Info) -> tuple[Any, Info]:
        """Put the last observations into the info, as the agent sees them, and start the next episodes."""
        ended, by_rule = self._ended, self._ended_by_rule
        if self._rule.changes_observations or by_rule.any():
            final = {
                key: info.pop(key) for key in ("final_obs", "_final_obs", "final_info", "_final_info") if key in info
            }
            shown = list(iterate(self.observation_space, self._rule.observe(reached)))
            final_observations = np.full(self.num_envs, None, dtype=object)
            for copy in np.flatnonzero(ended):
                is_shown = self._rule.changes_observations or by_rule[copy]
                final_observations[copy] = deepcopy(shown[copy]) if is_shown else final["final_obs"][copy]
            final_info = _choose(by_rule, info, final.get("final_info", {}))
            observations, info = self._restart(by_rule, observations, info)
            info.update(final_obs=final_observations, final_info=final_info)
            info.update(_final_obs=ended.copy(), _final_info=ended.copy())
        self._begin(ended)
        return observations, info

    def _restart(self, mask: np.ndarray, observations: Any, info: Info) -> tuple[Any, Info]:
        """Reset the copies whose end the environment does not know of."""
        if not mask.any():
            return observations, info
        before = deepcopy(list(iterate(self.env.observation_space, observations)))
        observations, reset_info = self.env.reset(options={"reset_mask": mask.copy()})
        after = iterate(self.env.observation_space, observations)
        if not all(
            data_equivalence(old, new) for old, new, reset in zip(before, after, mask, strict=True) if not reset
        ):
            raise ValueError(
                "This vector environment ignores reset_mask, so one copy cannot restart at its horizon while others "
                'run on. Make it with vectorization_mode="sync" or "async".'
            )
        return observations, _choose(mask, reset_info, info)


class _FloatLength(gym.Wrapper):
    def step(self, action: Any) -> Any:
        *others, info = self.env.step(action)
        return *others, {**info, "dt": step_lengths(info["dt"]).item()} if "dt" in info else info


@contextmanager
def _float_lengths(env: VectorEnv) -> Iterator[None]:
    """Gymnasium gives all copies' `info["dt"]` the type of the first, so a 1 would turn a 1.7 into 1."""
    if not isinstance(env, SyncVectorEnv):
        yield
        return
    copies, env.envs = env.envs, [_FloatLength(each) for each in env.envs]
    try:
        yield
    finally:
        env.envs = copies


def _cancel_autoresets(env: VectorEnv, pending: np.ndarray) -> None:
    """Without shared memory, `AsyncVectorEnv.reset` leaves an autoreset pending. Use it up, keeping the generators."""
    if not isinstance(env, AsyncVectorEnv) or env.shared_memory or not pending.any():
        return
    generators = list(env.get_attr("np_random"))
    for pipe in compress(env.parent_pipes, pending):
        ended = True
        while ended:  # more than once only if another wrapper has used it up already
            pipe.send(("step", env.single_action_space.sample()))
            result, succeeded = pipe.recv()
            env._raise_if_errors([succeeded or other is not pipe for other in env.parent_pipes])
            ended = result[2] or result[3]
    env.set_attr("np_random", generators)


def _choose(mask: np.ndarray, chosen: Info, other: Info) -> Info:
    """Merge two vector infos: `chosen`'s entries for the copies in `mask`, and `other`'s for the rest."""
    merged: Info = {}
    for key in {**other, **chosen}:
        if key.startswith("_"):
            continue
        first, second = chosen.get(key), other.get(key)
        from_chosen = mask & chosen.get(f"_{key}", key in chosen)
        present = from_chosen | (~mask & other.get(f"_{key}", key in other))
        if not present.any():
            continue
        if isinstance(first, dict) or isinstance(second, dict):
            merged[key] = _choose(mask, first or {}, second or {})
        elif first is None or second is None:
            merged[key] = second if first is None else first
        else:
            merged[key] = np.where(from_chosen.reshape(-1, *[1] * (np.ndim(first) - 1)), first, second)
        merged[f"_{key}"] = present
    return merged
