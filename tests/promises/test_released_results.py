"""A seed gives the parameters that it gave in the first release, and no stored key or column has gone."""

import json

import numpy as np
import pytest

from released import COMMANDS, PAPER_AGENTS, RECORD, learnt_parameters, stored_names

RELEASED = json.loads(RECORD.read_text())
pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.full_compilation]


@pytest.mark.parametrize("engine", ["compiled", "gym"])
@pytest.mark.parametrize("name", PAPER_AGENTS)
def test_a_seed_gives_the_released_parameters(name, engine):
    # The exploration's noise is drawn in single precision, whose last digit depends on the processor.
    np.testing.assert_allclose(learnt_parameters(name, engine), RELEASED["parameters"][name], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_released_file_key_and_column_is_still_written(name, tmp_path, monkeypatch):
    if name == "baseline-run":
        pytest.importorskip("stable_baselines3")
    monkeypatch.chdir(tmp_path)
    written = stored_names(name)
    for file, names in RELEASED["formats"][name].items():
        assert file in written
        assert set(names) <= set(written[file]), file
