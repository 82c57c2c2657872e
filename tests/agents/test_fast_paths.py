"""The engines' shortcuts give what the plain ways give, and give way to them where they are not safe."""

import os
import subprocess
import sys

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ito_envs
from agent_problems import flat, new_agent
from ito_agents import OfflineActorCritic, OnlineActorCritic
from ito_agents.experience import fusion
from ito_agents.experience.exponential import with_scalar_exp
from ito_agents.experience.generators import generators
from ito_agents.experience.host import as_numpy, as_python
from ito_agents.experience.host.tracing import Untranslatable

gym.register_envs(ito_envs)
pytestmark = pytest.mark.full_compilation


@pytest.mark.parametrize("count", [3, 500])
def test_generators_made_together_are_numpys(count):
    seeds = [0, 2**32 - 1, *np.random.default_rng(0).integers(2**32, size=count).tolist()]
    for seed, generator in zip(seeds, generators(seeds), strict=True):
        assert generator.bit_generator.state == np.random.default_rng(seed).bit_generator.state


def test_the_scalar_exponential_is_the_exponential():
    fast = jax.jit(lambda x: with_scalar_exp(jnp.exp, x))
    points = [-np.inf, -800.0, -700.0, -1.0, 0.0, 1e-9, 3.7, 700.0, 800.0, np.inf, np.nan]
    with jax.enable_x64(True), np.errstate(over="ignore"):
        assert ("scalar_exp" in str(fast.trace(1.0).jaxpr)) == fusion.kernels_are_safe()
        np.testing.assert_allclose(jax.vmap(fast)(np.array(points)), np.exp(points), rtol=2e-13)
        np.testing.assert_allclose([fast(x) for x in points], np.exp(points), rtol=2e-13)


@pytest.mark.parametrize(
    ("kind", "settings", "batch", "batches"),
    [(OfflineActorCritic, {"batch_size": 8192}, 8192 * 4, 900), (OnlineActorCritic, {}, 4, 1000)],
)
def test_batches_that_share_a_call_equal_batches_one_by_one(kind, settings, batch, batches):
    env = gym.make("MeanVariance-v0", dt=0.25, prices=np.exp(np.random.default_rng(0).normal(0.02, 0.1, 50).cumsum()))
    together, alone = (kind(env, seed=0, learning_rate=0.01, **settings) for _ in range(2))
    together.learn(batch * batches)
    for _ in range(batches):
        alone.learn(batch)
    jax.tree.map(np.testing.assert_array_equal, together.parameters, alone.parameters)


def test_an_optimiser_that_leaves_a_kernels_inputs_unread_does_not_abort_the_interpreter():
    script = "import optax, agent_problems as p; p.new_agent('offline', optimizer=optax.adafactor(1e-3)).learn(600)"
    subprocess.run(
        [sys.executable, "-c", script], env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}, check=True
    )


def test_an_unknown_compiler_option_is_left_out(monkeypatch):
    known = fusion._known_options()
    monkeypatch.setattr(fusion, "_COMPILER_OPTIONS", {**known, "xla_cpu_no_such_option": True})
    monkeypatch.setattr(fusion, "_known_options", fusion._known_options.__wrapped__)
    assert fusion._known_options() == known
    assert fusion.fast_jit(lambda x: x + 1)(1.0) == 2.0


@pytest.mark.parametrize("change", ["release", "flags"])
def test_an_untested_set_up_gets_no_marked_kernel(change, monkeypatch):
    def is_marked():
        return "small_call" in jax.jit(lambda x: fusion.as_one_kernel(jnp.sin, x)).lower(1.0).as_text()

    assert is_marked() == fusion.kernels_are_safe()
    if change == "release":
        monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    else:
        monkeypatch.setenv("XLA_FLAGS", "--xla_disable_all_hlo_passes")
    assert not is_marked()


@pytest.mark.parametrize("engine", ["compiled", "gym"])
def test_learning_without_jit_gives_the_same_parameters(engine):
    with jax.disable_jit():
        eager = new_agent("ergodic", engine=engine).learn(3)
    np.testing.assert_allclose(flat(eager.parameters), flat(new_agent("ergodic").learn(3).parameters), rtol=1e-10)


def assorted(matrix, vector):
    """Most of the operations that have a translation."""
    first, rest = jnp.split(vector, [1])
    mixed = jnp.einsum("ij,j->i", matrix, vector) + jnp.einsum("ji,ji->i", matrix, matrix)
    products = jnp.einsum("ki,kj->ij", matrix, matrix * vector).T.sum(axis=0)
    return jnp.concatenate([
        jnp.where(mixed > first, jnp.tanh(mixed), jnp.exp(vector)),
        jnp.log(rest), 1 / first, jnp.sqrt(first), rest**3, first**-2, first ** vector[1], jnp.clip(rest, -1, first),
        jnp.stack([products[2], jax.nn.sigmoid(vector[0]), (vector[2] <= 0) * 1.0]), abs(vector)[::2],
    ])  # fmt: skip


MATRIX = np.random.default_rng(0).normal(size=(3, 3))


@pytest.fixture(scope="module")
def three_ways():
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(assorted)(MATRIX, np.ones(3))
        in_python = as_python.translate(traced, (9, 3), (traced.out_avals[0].size,))
    return jax.jit(assorted), in_python, as_numpy.translate(traced, 1)(MATRIX)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.sampled_from([0.0, 800.0, -800.0, np.nan]) | st.floats(-3, 3, width=16), min_size=3, max_size=3))
def test_translations_give_what_jax_gives_also_where_python_would_raise(three_ways, vector):
    in_jax, in_python, in_numpy = three_ways
    with jax.enable_x64(True):
        expected = in_jax(MATRIX, np.array(vector))
    np.testing.assert_allclose(in_python(MATRIX.ravel().tolist(), vector)[0], expected, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(in_numpy(np.array(vector)), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "function",
    [jnp.sort, lambda x: x.astype(jnp.float32) + 1, lambda x: x[x[0].astype(int)], lambda x: x.astype(int) // 2],
)
def test_what_has_no_exact_translation_is_left_to_jax(function):
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(function)(np.ones(3))
        with pytest.raises(Untranslatable):
            as_python.translate(traced, (3,), (3,))
        with pytest.raises(Untranslatable):
            as_numpy.translate(traced, 0)
