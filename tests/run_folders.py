"""What the tests of `itogym train` share."""

import sys
from pathlib import Path

from agent_problems import flat
from ito_agents import load

SAMPLE = Path(__file__).parent / "samples" / "run-v1"
SMALL = "--agent offline --set batch_size=6 --set multiplier_every=2"
TRAIN = f"train MeanVariance-v0 --env dt=1/10 {SMALL}"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def parameters(folder):
    return flat(load(Path(folder) / "agent.npz").parameters)


def in_a_process(command, setup="pass"):
    """The arguments of `subprocess` that run `itogym command`, after the statement `setup`."""
    # A shell starts background jobs with SIGINT ignored, and their children inherit that.
    script = f"import signal; signal.signal(2, signal.default_int_handler); {setup}; import ito_lab.cli as cli"
    return [sys.executable, "-c", f"{script}; raise SystemExit(cli.main())", *command.split()]
