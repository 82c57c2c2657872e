"""With steps for free: how long does the fitted agent take to reach the final result of a wholly compiled PPO?

    python -m venv rejax && rejax/bin/pip install . rejax==0.1.3 gymnax==0.0.9
    rejax/bin/python benchmarks/race_compiled.py [--tune] [--problems ID...] [--first-seed N] [--seeds N]

Each side starts afresh at ever larger budgets, and its time is that of its last run. PPO goes on until it misses under
5%, or for ten million steps. The fitted agent goes on until it misses no more than that PPO. Compilation counts, and
evaluation does not.
"""

import os

os.environ.update(dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import optax
from gymnax.environments.spaces import Box
from rejax import PPO

from ito_agents import FittedActorCritic
from ito_envs import solutions

GOAL, MOST_STEPS, TUNING_STEPS, EPISODES = 0.05, 10_000_000, 2_000_000, 256
COPIES, OWN_COPIES, LENGTH = 256, 64, 64
RANGES = {"Execution-v0": 4.0, "KimOmberg-v0": 1.5}  # a favour to PPO: about twice what the optimum needs
CANDIDATES = [
    {"is_calm": is_calm, "learning_rate": rate, "gae_lambda": share}
    for is_calm, rate, share in itertools.product((False, True), (0.001, 0.005), (0.6, 0.9))
]
TUNED = {"DoubleWell-v0": 2, "Execution-v0": 5, "KimOmberg-v0": 6}  # the best of CANDIDATES on seed 1000
BUDGETS = ((8000, 200), (20_000, 400), (50_000, 1000))  # the fitted agent's steps and updates


class Compiled:
    """A problem's pure step as rejax wants it, with actions in [-1, 1].

    rejax takes a truncation for a termination. So a discounted task is never truncated: half of its discount is a
    chance to end, which leaves the objective as it is.
    """

    default_params = None

    def __init__(self, name: str) -> None:
        env = gym.make(name)
        self.simulator, self.shape, space = env.unwrapped.simulator, env.observation_space.shape, env.action_space
        low, high = (
            np.clip(bound, -RANGES.get(name, np.inf), RANGES.get(name, np.inf)) for bound in (space.low, space.high)
        )
        self.centre, self.radius = (high + low) / 2, (high - low) / 2
        self.gamma = math.exp(-env.metadata["discount_rate"] * env.metadata["dt"] / 2)

    def action_space(self, params: Any) -> Box:
        return Box(-1.0, 1.0, self.radius.shape)

    def observation_space(self, params: Any) -> Any:
        return SimpleNamespace(shape=self.shape)

    def _noise(self, key: Any) -> Any:
        return jax.random.normal(key, (self.simulator.dynamics.noise_size,))

    def reset(self, key: Any, params: Any) -> Any:
        dynamics, numbers = self.simulator.dynamics, self.simulator.params
        state = jnp.asarray(dynamics.start(numbers, self._noise(key)))
        return dynamics.observe(numbers, jnp.zeros(()), state), (jnp.zeros(()), jnp.zeros(()), state)

    def step(self, key: Any, now: Any, action: Any, params: Any) -> Any:
        dynamics, numbers, keys = self.simulator.dynamics, self.simulator.params, jax.random.split(key, 3)
        count, elapsed, state = now
        last = self.simulator.horizon_steps
        moved = dynamics.step(numbers, elapsed, state, self.centre + self.radius * action, self._noise(keys[0]))
        done = count + 1 == last if last else jax.random.uniform(keys[1]) > self.gamma
        went_on = dynamics.observe(numbers, moved.time, moved.state), (count + 1, moved.time, moved.state)
        after = jax.tree.map(lambda new, old: jnp.where(done, new, old), self.reset(keys[2], params), went_on)
        return *after, moved.reward, done, {}


def ppo_runner(name: str, missed: Callable[[Any], float]) -> Callable[..., tuple[float, float, int]]:
    task = Compiled(name)
    blank = PPO.create(
        env=task, num_envs=COPIES, num_steps=LENGTH, num_minibatches=8, num_epochs=2, gamma=task.gamma, ent_coef=0.0,
        normalize_observations=True, normalize_rewards=True, agent_kwargs={"hidden_layer_sizes": (32, 32)},
    )  # fmt: skip

    def run(settings: dict[str, float], seed: int, most: int) -> tuple[float, float, int]:
        """The share missed, the seconds and the steps. The step size falls to zero at `most` steps."""
        jax.clear_caches()
        started, seconds, done = time.process_time(), 0.0, 0
        schedule = optax.linear_schedule(settings["learning_rate"], 0, most // (COPIES * LENGTH) * 16)
        ppo = blank.replace(gae_lambda=settings["gae_lambda"], learning_rate=schedule)
        first = jax.jit(lambda key: _calmed(ppo.init_state(key)) if settings["is_calm"] else ppo.init_state(key))
        state = jax.tree.map(_firmly_typed, first(jax.random.key(seed)))
        train = jax.jit(
            lambda state, count: jax.lax.fori_loop(0, count, lambda _, each: ppo.train_iteration(each), state)
        )
        while True:
            count = min(max(8, done // 2), most // (COPIES * LENGTH) - done)
            state, done = jax.block_until_ready(train(state, count)), done + count
            seconds += time.process_time() - started
            mean = jax.jit(lambda seen, state=state: _mean_action(ppo, state, seen))
            share = missed(lambda seen, mean=mean: task.centre + task.radius * np.clip(mean(seen), -1, 1))
            if share < GOAL or done == most // (COPIES * LENGTH):
                return share, seconds, done * COPIES * LENGTH
            started = time.process_time()

    return run


def _calmed(state: Any) -> Any:
    """Start from the middle action with a narrow spread, as tuned PPO usually does. rejax has no setting for either."""
    weights = dict(state.actor_ts.params["params"])
    weights["action_mean"] = jax.tree.map(lambda leaf: 0.01 * leaf, weights["action_mean"])
    weights["action_log_std"] = weights["action_log_std"] - 1.2
    return state.replace(actor_ts=state.actor_ts.replace(params={"params": weights}))


def _firmly_typed(leaf: Any) -> Any:
    """A weak type would change in the first call, and PPO would pay for a second compilation."""
    is_weak = getattr(leaf, "weak_type", False)
    return jax.lax.convert_element_type(leaf, np.float32) if is_weak else leaf


def _mean_action(ppo: PPO, state: Any, seen: Any) -> Any:
    scaled = ppo.normalize_obs(state.obs_rms_state, seen)
    return ppo.actor.apply(state.actor_ts.params, scaled, method="_action_dist").mode()


def chase(name: str, goal: float, seed: int, missed: Callable[[Any], float]) -> tuple[float, float, int]:
    for steps, updates in BUDGETS:
        jax.clear_caches()
        started = time.process_time()
        agent = FittedActorCritic(gym.make_vec(name, OWN_COPIES), seed=seed, updates=updates).learn(steps)
        seconds = time.process_time() - started
        if (share := missed(agent)) <= goal:
            break
    return share, seconds, steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tune", action="store_true", help="try each candidate setting of PPO instead")
    parser.add_argument("--problems", nargs="+", default=list(TUNED), choices=list(TUNED))
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    form = "misses {:.3f} after {:.0f} s and {:,} steps".format
    for name in given.problems:

        def missed(policy: Any, env: gym.Env = gym.make(name)) -> float:  # noqa: B008 (it keeps its solution)
            return solutions.score(env, policy, episodes=EPISODES).share_missed

        ppo = ppo_runner(name, missed)
        for settings in CANDIDATES if given.tune else ():
            print(name, settings, form(*ppo(settings, 1000, TUNING_STEPS)), flush=True)
        for seed in () if given.tune else range(given.first_seed, given.first_seed + given.seeds):
            theirs = ppo(CANDIDATES[TUNED[name]], seed, TUNING_STEPS)
            if theirs[0] >= GOAL:
                theirs = ppo(CANDIDATES[TUNED[name]], seed, MOST_STEPS)
            print(
                f"{name}, seed {seed}: PPO {form(*theirs)}; ours {form(*chase(name, theirs[0], seed, missed))}",
                flush=True,
            )


if __name__ == "__main__":
    main()
