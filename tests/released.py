"""What the first release stored and learnt. Run on commit b989906, this file writes `promises/released.json`."""

import csv
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from agent_problems import flat, market, system
from ito_agents import EMV, ErgodicActorCritic, OfflineActorCritic, OnlineActorCritic
from ito_lab.cli import main

RECORD = Path(__file__).parent / "promises" / "released.json"
PRICES = Path(__file__).parent / "samples" / "backtest-v1" / "prices.csv"
PAPER_AGENTS = {
    "offline": (OfflineActorCritic, market, {"batch_size": 6, "multiplier_every": 2}),
    "online": (OnlineActorCritic, market, {}),
    "ergodic": (ErgodicActorCritic, system, {}),
    "emv": (EMV, market, {"batch_size": 6, "multiplier_every": 2}),
}
COMMANDS = {
    "run": "train MeanVariance-v0 --agent offline --env dt=0.1 --set batch_size=6 --set multiplier_every=2 --steps 120",
    "newton-run": "train ErgodicLQ-v0 --agent newton --env dt=0.1 --env truncate_after=7 --steps 1000",
    "baseline-run": "train ErgodicLQ-v0 --agent a2c --env dt=0.5 --steps 40",
    "compare": "compare ErgodicLQ-v0 --agents paper --dt 0.5 --steps 80 --seeds 1 --jobs 1",
    "reproduce": "reproduce table3 --cell 0.3,0.2 --runs 1 --jobs 1",
    "backtest": "backtest prices.csv --agents newton --window 3 --horizon 0.5 --date-order dmy --set steps=6000",
}
_KEYED_BY_THE_USER = ("versions", "settings.agent_settings")


def learnt_parameters(name, engine):
    kind, make_env, settings = PAPER_AGENTS[name]
    return flat(kind(make_env(), seed=7, engine=engine, **settings).learn(600).parameters).tolist()


def _keys(value, prefix=""):
    if not isinstance(value, dict) or prefix[:-1] in _KEYED_BY_THE_USER:
        return []
    return [name for key, item in value.items() for name in (prefix + key, *_keys(item, f"{prefix}{key}."))]


def _names_in(path):
    if path.suffix == ".json":
        return _keys(json.loads(path.read_text()))
    if path.suffix == ".csv":
        return next(csv.reader(path.read_text().splitlines()))
    if path.suffix != ".npz":
        return []
    with np.load(path) as archive:
        return [*archive.files, *_keys(json.loads(archive["header"].tobytes()), "header.")]


def stored_names(name):
    """Run a command in the current folder, and list the keys or columns of each file that it writes."""
    shutil.copy(PRICES, "prices.csv")
    assert main([*COMMANDS[name].split(), "--out", name]) == 0
    files = sorted(path for path in Path(name).rglob("*") if path.is_file())
    return {"runs/*" if path.parent.name == "runs" else path.name: _names_in(path) for path in files}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        record = {
            "parameters": {name: learnt_parameters(name, "compiled") for name in PAPER_AGENTS},
            "formats": {name: stored_names(name) for name in COMMANDS},
        }
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
