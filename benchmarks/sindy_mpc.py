"""A rival that learns a model: PySINDy's sparse polynomials, under model-predictive control.

    pip install pysindy
    itogym compare DoubleWell-v0 --agents benchmarks/sindy_mpc.py:SindyMpc,fitted

It excites the system with random actions, and fits the drift, the reward rate and a horizon's lump sum. Unseen rows
choose each one's degree and threshold. Every action is then the first of a plan on the model without its noise, which
iterative LQR finds.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pysindy
from sklearn.preprocessing import PolynomialFeatures

DEGREES, THRESHOLDS = (1, 2, 3), (0.0, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1)
BLOCKS, ITERATIONS, LOOKAHEAD = 25, 4, 300  # of a plan: held actions, improvements, and steps where no horizon ends it


def polynomial(inputs, target):
    """A function of rows like those of `inputs`."""
    centre, spread, unit = inputs.mean(axis=0), inputs.std(axis=0) + 1e-12, target.std() + 1e-12
    is_unseen = np.arange(len(target)) % 4 == 0

    def fitted(features, threshold, rows):
        optimizer = pysindy.STLSQ(threshold=threshold, alpha=1e-9)
        return optimizer.fit(features[rows], target[rows, None] / unit).coef_[0] * unit

    tries = []
    for library, threshold in itertools.product(map(PolynomialFeatures, DEGREES), THRESHOLDS):
        features = library.fit_transform((inputs - centre) / spread)
        errors = features[is_unseen] @ fitted(features, threshold, ~is_unseen) - target[is_unseen]
        tries.append((np.mean(errors**2), library, threshold))
    _, library, threshold = min(tries, key=lambda each: each[0])
    weights = fitted(library.transform((inputs - centre) / spread), threshold, slice(None))
    factors = [np.repeat(np.arange(len(powers)), powers) for powers in library.powers_]
    terms = [(weight, own) for weight, own in zip(weights, factors, strict=True) if weight]

    def at(row):
        scaled = (row - centre) / spread
        products = (math.prod((scaled[..., each] for each in own), start=weight) for weight, own in terms)
        return sum(products, start=0 * row[..., 0])

    return at


def first_action(move, reward, last_reward, state, low, high):
    """Iterative LQR from three starts. `move` and `reward` take the state and the action side by side."""
    size = len(state)

    def played(plan, share):
        def step(x, row):
            seen, action, change, gain = row
            both = jnp.concatenate([x, (action + share * change + gain @ (x - seen)).clip(low, high)])
            return move(both), both

        last, path = jax.lax.scan(step, state, plan)
        return jnp.nan_to_num(jax.vmap(reward)(path).sum() + last_reward(last), nan=-jnp.inf), path, last

    def backwards(later, both):
        slopes = jax.jacfwd(move)(both)
        q, qq = jax.grad(reward)(both) + later[0] @ slopes, jax.hessian(reward)(both) + slopes.T @ later[1] @ slopes
        bend = jnp.maximum(-jnp.diag(qq)[size:], 1e-9)
        change = (both[size:] + q[size:] / bend).clip(low, high) - both[size:]
        gain = qq[size:, :size] / bend[:, None] * jnp.isclose(change, q[size:] / bend)[:, None]
        loop = jnp.vstack([jnp.eye(size), gain])
        return ((q + qq[:, size:] @ change) @ loop, loop.T @ qq @ loop), (change, gain)

    def improved(_, now):
        _, path, last = now
        start = jax.grad(last_reward)(last), jax.hessian(last_reward)(last)
        plan = (path[:, :size], path[:, size:], *jax.lax.scan(backwards, start, path, reverse=True)[1])
        tries = jax.vmap(played, (None, 0))(plan, jnp.array([1.0, 0.3, 0.0]))
        return jax.tree.map(lambda each: each[jnp.argmax(tries[0])], tries)

    def holding(action):
        actions = jnp.tile(action, (BLOCKS, 1))
        return played((jnp.zeros((BLOCKS, size)), actions, 0 * actions, jnp.zeros((BLOCKS, len(low), size))), 0.0)

    # An unstable system runs away under any held action, so one plan starts from a path that stands still.
    frozen = -jnp.inf, jnp.tile(jnp.concatenate([state, 0 * low]), (BLOCKS, 1)), state
    starts = jax.tree.map(lambda *each: jnp.stack(each), frozen, holding(low / 2), holding(high / 2))
    worth, paths, _ = jax.vmap(lambda start: jax.lax.fori_loop(0, ITERATIONS, improved, start))(starts)
    return paths[jnp.argmax(worth), 0, size:]


class SindyMpc:
    def __init__(self, env, seed=0):
        self.env, self.rng, self.rows, self.num_timesteps = env, np.random.default_rng(seed), [], 0
        self.control = lambda observations: np.zeros((len(observations), *env.action_space.shape))

    def learn(self, total_timesteps):
        space, (observation, _) = self.env.action_space, self.env.reset(seed=int(self.rng.integers(2**31)))
        spread = np.minimum((space.high - space.low) / 4, 2.0)
        for step in range(total_timesteps):
            if step % 20 == 0:
                held = self.rng.normal(0, spread)
            action = (held + self.rng.normal(0, spread)).clip(space.low, space.high)
            reached, reward, terminated, truncated, _ = self.env.step(action)
            self.rows.append((observation, action, reward, reached, terminated))
            observation = self.env.reset()[0] if terminated or truncated else reached
        self.num_timesteps += total_timesteps
        self.control = jax.jit(jax.vmap(self.controller()))
        return self

    def controller(self):
        metadata, space = self.env.metadata, self.env.action_space
        dt, horizon, rate = metadata["dt"], metadata["horizon"], metadata["discount_rate"] or 0.0
        seen, action, paid, reached, is_last = map(np.array, zip(*self.rows, strict=True))
        states = slice(int(horizon is not None), None)  # without the time
        inputs, changes = np.hstack([seen[:, states], action]), (reached - seen)[:, states] / dt
        drifts = [polynomial(inputs, each) for each in changes.T]
        reward_rate = polynomial(inputs[~is_last], paid[~is_last] / dt)
        lump = horizon and polynomial(reached[is_last, states], paid[is_last] - dt * reward_rate(inputs[is_last]))

        def control(observation):
            length = (horizon - observation[0] if horizon else LOOKAHEAD * dt) / BLOCKS

            # The plan's last state is the discount so far.
            def without_discount(both):
                return jnp.delete(both, len(drifts))

            def move(both):
                def slope(x):
                    return jnp.stack([each(jnp.concatenate([x, both[len(drifts) + 1 :]])) for each in drifts])

                x = both[: len(drifts)]
                return jnp.append(x + length * slope(x + length / 2 * slope(x)), both[len(x)] * (1 - rate * length))

            def reward(both):
                return length * jax.lax.stop_gradient(both[len(drifts)]) * reward_rate(without_discount(both))

            def last_reward(x):
                return lump(x[:-1]) if horizon else 0 * x[0]

            return first_action(move, reward, last_reward, jnp.append(observation[states], 1.0), space.low, space.high)

        return control

    def predict(self, observation, deterministic=True):
        with jax.enable_x64(True):
            actions = np.asarray(self.control(np.atleast_2d(observation)))
        return actions.reshape(*np.shape(observation)[:-1], -1), None

    def save(self, path):
        np.savez(path, *map(np.array, zip(*self.rows, strict=True)))

    @classmethod
    def load(cls, path, env):
        agent = cls(env)
        with np.load(path) as stored:
            agent.rows = list(zip(*stored.values(), strict=True))
        agent.num_timesteps = len(agent.rows)
        return agent.learn(0)
