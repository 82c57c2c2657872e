"""Run functions for the study tests. Workers import this module by name."""

import os
import signal
import time
import uuid
import warnings
from pathlib import Path

import numpy as np

from ito_lab.study import Run


def seeded(count, **more):
    return [Run(f"seed {seed}", {"seed": seed, **more}) for seed in range(count)]


def draw(arguments):
    """From seed 2 on, wait for as long as the file `gate` exists, and leave this process's id beside it."""
    gate = arguments.get("gate")
    if gate and arguments["seed"] >= 2 and Path(gate).exists():
        Path(f"{gate}.{os.getpid()}").touch()
        while Path(gate).exists():
            time.sleep(0.02)
    return {"draws": np.random.default_rng(arguments["seed"]).random(2)}


def long_sums(arguments):
    """Sums that are large enough for XLA and BLAS to split over threads, and so to round by their number."""
    import jax

    draw(arguments)
    x = np.random.default_rng(arguments["seed"]).normal(size=(40_000, 32))
    with jax.enable_x64(True):
        return {"xla": np.asarray(jax.numpy.dot(x.T, x))[0], "blas": x.ravel() @ x.ravel()}


def identify(arguments):
    return {"process": os.getpid(), "call": uuid.uuid4().hex}


def count_threads(arguments):
    long_sums(arguments)
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    return {"xla": sum("XLAEigen" in name for name in names), "cores": len(os.sched_getaffinity(0))}


def misbehave(arguments):
    how = arguments["how"]
    if how == "raise":
        raise KeyError("no such cell")
    if how == "die once" and not Path(arguments["mark"]).exists():
        Path(arguments["mark"]).touch()
        how = "die"
    if how == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "chatter":
        print("chatter")
        warnings.warn("actions were clipped", stacklevel=1)
    return {"value": {1, 2} if how == "return a set" else float("nan")}


def allocator_setting(arguments):
    return {"threshold": os.environ.get("MALLOC_TRIM_THRESHOLD_")}


def device_settings(arguments):
    import jax

    return {"platforms": jax.config.jax_platforms, "claims": os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]}


def time_step(arguments):
    from ito_lab.environments import make_env

    return {"dt": make_env(arguments["env"], {}).metadata["dt"]}
