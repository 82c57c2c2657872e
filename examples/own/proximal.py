"""An algorithm of your own: the paper's actor-critic with networks, and PPO's clipped ratio.

The method is that of Zhao, Tang and Yao, "Policy Optimization for Continuous Reinforcement Learning", arXiv 2305.18901.
An action is judged by the increment of its own step alone. PPO adds up later steps too, and their noise drowns an
action that lasts ever less time. Run this file, or:

    itogym compare DoubleWell-v0 --agents examples/own/proximal.py:Proximal,ppo
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ito_agents import Agent, Algorithm, Gaussian, Point, Steps, WholeEpisodes

ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())


def new_network(sizes, rng):
    layers = [(rng.normal(0, m**-0.5, (m, n)), rng.normal(0, 0.5, n)) for m, n in itertools.pairwise(sizes)]
    return [*layers[:-1], jax.tree.map(np.zeros_like, layers[-1])]


def forward(layers, values):
    for weights, bias in layers[:-1]:
        values = jax.nn.squareplus(values @ weights + bias, 1.0) - 0.5
    return values @ layers[-1][0] + layers[-1][1]


def descend(loss, state, part, rate, count):
    """`state` after `count` steps of Adam in one `part` of it, on `loss(state)`."""

    def step(_, now):
        weights, adam = now
        change, adam = ADAM.update(jax.grad(lambda own: loss({**state, part: own}))(weights), adam)
        return optax.tree.add_scale(weights, -rate, change), adam

    weights, adam = jax.lax.fori_loop(0, count, step, (state[part], state[f"{part}_adam"]))
    return {**state, part: weights, f"{part}_adam": adam}


class Proximal(Algorithm):
    batches: int = 25  # in a budget
    critic_learning_rate: float = 0.01
    policy_learning_rate: float = 0.003  # both fall to zero over the budget
    clip: float = 0.2
    passes: int = 15  # gradient steps of the policy on each batch
    trace: float = 0.1  # the time over which the critic adds up increments, as a share of the task's span

    @property
    def span(self):
        """The time over which rewards count."""
        return self.task.horizon or 1 / (self.task.discount_rate or 1.0)

    @property
    def action_unit(self):
        return np.minimum(np.subtract(self.task.action_high, self.task.action_low) / 3, 1.0)

    def first_state(self, rng):
        inputs, actions = self.task.observation_size, self.task.action_size
        policy = {"mean": new_network([inputs, 32, actions], rng), "log_variance": np.zeros(actions)}
        critic = new_network([inputs, 32, 32, 1], rng)
        state = {"policy": policy, "policy_adam": ADAM.init(policy), "critic": critic, "critic_adam": ADAM.init(critic)}
        units = {"centre": np.zeros(inputs), "spread": np.ones(inputs), "value_unit": 0.0}
        return {**state, **units, "multiplier": self.task.target or 0.0}

    def action(self, state, point):
        mean = forward(state["policy"]["mean"], (point.observation - state["centre"]) / state["spread"])
        return Gaussian(self.action_unit * mean, state["policy"]["log_variance"] + 2 * np.log(self.action_unit))

    def value(self, state, point):
        seen = (point.observation - state["centre"]) / state["spread"]
        return state["value_unit"] * forward(state["critic"], seen)[0]

    def multiplier(self, state):
        return state["multiplier"]

    def collect(self, state, clock):
        steps, episode = max(clock.budget // self.batches, 256), self.task.horizon_steps
        return WholeEpisodes(max(steps // episode, 2)) if episode else Steps(steps)

    def update(self, state, batch, clock):
        rows, task = batch.rows(), self.task
        if not state["value_unit"]:  # the first batch sets the networks' units
            seen = self.at_each(lambda point: point.observation, batch.time, batch.state)[batch.valid]
            unit = (abs(rows.reward.mean()) + rows.reward.std() * task.dt**0.5) * self.span / task.dt + 1e-12
            state = {**state, "centre": seen.mean(axis=0), "spread": seen.std(axis=0) + 1e-6, "value_unit": unit}
        if task.target is not None:
            miss = task.target - rows.next_state[rows.terminated, task.target_state_index].mean()
            state = {**state, "multiplier": state["multiplier"] + 0.2 * miss}
        return self.climb(state, batch, 1 - clock.share)

    def at_each(self, function, time, x, *others):
        """`function(point, *others)` at each row of a batch, whose leading axes are (steps, copies)."""

        def at_one(time, x, *others):
            return function(Point(self.task, time, x, multiplier=0.0), *others)

        return jax.vmap(jax.vmap(at_one))(time, x, *others)

    @partial(jax.jit, static_argnums=0)
    def climb(self, state, batch, share):
        task, weight = self.task, batch.valid / batch.valid.sum()
        discount = jnp.exp(-task.discount_rate * batch.dt)

        def values(state, time=batch.time, x=batch.state):
            return self.at_each(partial(self.value, state), time, x)

        def log_density(state):
            return self.at_each(
                lambda at, a: self.action(state, at).log_density(a), batch.time, batch.state, batch.action
            )

        def increments(state):
            """Those of the paper's martingale. In the long run, rewards count from their average."""
            later = ~batch.terminated * discount * values(state, batch.next_time, batch.next_state)
            found = batch.reward + later - values(state)
            return batch.valid * (found - (task.objective == "ergodic") * jnp.sum(weight * found))

        def refit_critic(_, state):
            kept = ~batch.ended * discount * jnp.exp(-batch.dt / (self.trace * self.span))
            rows, zero = (increments(state), kept), jnp.zeros(kept.shape[1])
            errors = jax.lax.scan(lambda later, row: (row[0] + row[1] * later,) * 2, zero, rows, reverse=True)[1]
            targets = values(state) + errors

            def misfit(state):
                return jnp.sum(weight * (values(state) - targets) ** 2) / state["value_unit"] ** 2

            return descend(misfit, state, "critic", share * self.critic_learning_rate, 10)

        state = jax.lax.fori_loop(0, 5, refit_critic, state)
        before, advantage = log_density(state), increments(state)
        advantage = advantage / jnp.sqrt(jnp.sum(weight * advantage**2) + 1e-30)

        def loss(state):
            ratio = jnp.exp(log_density(state) - before)
            clipped = ratio.clip(1 - self.clip, 1 + self.clip)
            return -jnp.sum(weight * jnp.minimum(ratio * advantage, clipped * advantage))

        return descend(loss, state, "policy", share * self.policy_learning_rate, self.passes)


if __name__ == "__main__":
    import gymnasium as gym

    from ito_envs import solutions

    agent = Agent(gym.make("DoubleWell-v0"), algorithm=Proximal, seed=0).learn(25_000)
    print(f"Share missed: {solutions.score(agent.env, agent).share_missed:.3f}")
