"""What is too large is refused for its stated limit, before the memory is taken."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from run_folders import SAMPLE

COMMANDS = [
    "train MeanVariance-v0 --env dt=1e-7",
    "train MeanVariance-v0 --agent offline --env dt=1e-7",
    "train ErgodicLQ-v0 --env dt=1e-9",
    "train ErgodicLQ-v0 --env dt=1e-9 --env truncate_after=None",
    "train MeanVariance-v0 --env dt=4e-6 --env mu=[0.1,0.1,0.1,0.1,0.1,0.1,0.1,0.1,0.1,0.1]",
    'train MeanVariance-v0 --agent offline --set policy={"name":"network","hidden":[20000,20000]}',
    "train MeanVariance-v0 --set copies=100000000",
    "train MeanVariance-v0 --agent offline --set batch_size=100000000",
    "evaluate run --env mu=0.1 --env dt=1e-9",
    "evaluate run --env mu=0.1 --env horizon=1e9",
]
SCRIPT = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
from ito_lab.cli import main
for command in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        print(json.dumps([main(command.split()), errors.getvalue()]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_oversized_commands_exit_with_2_under_a_cap_of_3_gb(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "run")
    one_thread = {**os.environ, "PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
    command = [sys.executable, "-c", SCRIPT, *COMMANDS]
    done = subprocess.run(command, cwd=tmp_path, env=one_thread, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    for command, line in zip(COMMANDS, done.stdout.splitlines(), strict=True):
        code, message = json.loads(line)
        assert code == 2 and "Memory ran out" not in message, (command, message)
        assert any(word in message for word in ("limit", "at most", "from 1 to")), (command, message)
    assert not list(tmp_path.glob("runs/*"))
