"""Finding and running the programs of a manual. `./run test` uses it, and as a script it freezes a release's."""

import argparse
import functools
import importlib.util
import json
import re
import shlex
import sys
import textwrap
from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
import pytest

from ito_agents import Agent, FittedActorCritic
from ito_envs import solutions
from ito_lab.agents import AGENTS
from ito_lab.baselines import Baseline
from ito_lab.cli import COMMANDS
from ito_lab.compare.entrants import NAMES, UNTUNED

ROOT = Path(__file__).parents[1]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
OURS = r"(itogym|\./run) "
SHELLS = ("sh", "bash", "shell", "console")
# What a page's snippets mention, and the module of the extra that they then need.
EXTRAS = {
    r"stable_baselines3|Baseline\(": "stable_baselines3",
    r"skfolio|sample:": "skfolio",
    r"onnx": "onnxruntime",
    r"mujoco|(Ant|HalfCheetah|Hopper|Humanoid\w*|Inverted\w*|Pusher|Reacher|Swimmer|Walker2d)-v\d": "mujoco",
}
MOST_STEPS = 400  # the fitted agent's first round: each further one would compile again
FEWEST_UPDATES = 25


def pages_of(root):
    paths = [*sorted(root.glob("*.md")), *sorted((root / "docs").rglob("*.md"))]
    return {path.relative_to(root).as_posix(): path.read_text(encoding="utf-8") for path in paths}


PAGES = pages_of(ROOT)


def blocks(text, languages):
    """The line at which each fenced block's code starts, and that code."""
    found = (match for match in FENCE.finditer(text) if match[2] in languages)
    return [(text.count("\n", 0, match.start(3)), textwrap.dedent(match[3])) for match in found]


def snippets(text):
    return blocks(text, ("python", "py"))


def missing_extra(code):
    needed = (module for mention, module in EXTRAS.items() if re.search(mention, code))
    return next((module for module in needed if importlib.util.find_spec(module) is None), None)


def run_snippets(name, found):
    """Run a page's snippets in order and in one namespace. Those that need a missing extra are left out."""
    namespace, missing = {"__name__": "__main__"}, None
    for line, code in found:
        if module := missing_extra(code):
            missing = module
            continue
        if saved := re.match(r"# (\w+\.py)\n", code):
            Path(saved[1]).write_text(code, encoding="utf-8")
            importlib.invalidate_caches()
        try:
            exec(compile("\n" * line + code, ROOT / name, "exec"), namespace)  # a traceback shows the page's line
        except NameError:
            if missing is None:
                raise
            pytest.skip(f"line {line + 1} builds on a snippet that needs {missing}")
    return namespace


def check_snippets(name, found):
    """Run them in the current folder, and look for the files that they say they write."""
    run_snippets(name, found)
    code = "".join(code for _, code in found if not missing_extra(code))
    promised = re.findall(r"\.(?:savefig|save|to_csv)\(\"([^\"]+)\"", re.sub(r"#.*", "", code))
    assert [path for path in promised if not Path(path).exists()] == []


def with_small_budget(learn):
    @functools.wraps(learn)
    def shortened(self, total_timesteps, *arguments, **keywords):
        # A callback that saves or evaluates every so many steps must get its turn.
        steps = total_timesteps if keywords.get("callback") and total_timesteps <= 20_000 else MOST_STEPS
        return learn(self, min(total_timesteps, steps), *arguments, **keywords)

    return shortened


@pytest.fixture
def small_budgets(monkeypatch):
    def shorten(kind):
        if "learn" in vars(kind):
            monkeypatch.setattr(kind, "learn", with_small_budget(kind.learn))
        for child in kind.__subclasses__():
            shorten(child)

    shorten(Agent)
    shorten(Baseline)
    if importlib.util.find_spec("stable_baselines3"):
        from stable_baselines3 import PPO
        from stable_baselines3.common.base_class import BaseAlgorithm

        shorten(BaseAlgorithm)
        monkeypatch.setattr(PPO, "__init__", functools.partialmethod(PPO.__init__, n_epochs=1, n_steps=64))
    monkeypatch.setattr("ito_agents.planning.plan._STAGES", 1)
    monkeypatch.setattr(solutions, "score", functools.partial(solutions.score, episodes=64))
    monkeypatch.setattr(
        FittedActorCritic.algorithm_type, "default_settings", lambda setup, given: {"updates": FEWEST_UPDATES}
    )


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """The current folder, whose modules can be imported, as in an interactive session."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    plt.switch_backend("agg")
    yield tmp_path
    plt.close("all")
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def shell_lines(text):
    for _, code in blocks(text, SHELLS):
        yield from (line.removeprefix("$ ") for line in code.replace("\\\n", " ").splitlines())


def quoted_in_prose(text):
    return (" ".join(code.split()) for code in re.findall(r"`([^`]+)`", FENCE.sub("", text)))


def commands(text):
    """Each line that may be a command, and whether it is a whole one."""
    return [*((line, True) for line in shell_lines(text)), *((line, False) for line in quoted_in_prose(text))]


def _unknown_names(arguments):
    """The agents and environments in parsed arguments that do not exist. A name with a colon is a user's own."""
    given = vars(arguments)
    listed = given.get("agents") or []
    agents = ",".join([given.get("agent") or "", *([listed] if isinstance(listed, str) else listed)]).split(",")
    known = {"", "anchored", "none", *AGENTS, *NAMES}
    unknown = [name for name in agents if ":" not in name and name.removesuffix(UNTUNED) not in known]
    ids = (value for value in given.values() if isinstance(value, str) and re.fullmatch(r"\w+-v\d+", value))
    return unknown + [env_id for env_id in ids if env_id not in gym.registry]


def command_parser(name):
    parser = argparse.ArgumentParser(prog=f"itogym {name}", allow_abbrev=False)
    importlib.import_module(f"ito_lab.commands.{name}").add_arguments(parser)
    return parser


def fault(line, *, is_whole):
    """What is wrong with a command of ours, or None. Prose may quote a part of one, as in `itogym train --log`."""
    if script := re.match(r"(?:\S*python|pytest) ((?:benchmarks|docs|examples|tests)/\S+)", line):
        return None if (ROOT / script[1]).exists() else "no such file"
    if not re.match(OURS, line):
        return None
    program, name, *words = shlex.split(re.split(r" [>|] ", line)[0], comments=True)
    is_for_run = program == "./run" and re.search(rf"^{re.escape(name)}\)$", (ROOT / "run").read_text(), re.MULTILINE)
    if (is_for_run and name not in COMMANDS) or name in ("--help", "--version"):
        return None
    if name not in COMMANDS:
        return "no such command"
    parser = command_parser(name)
    if not is_whole or "--help" in words:
        options = {word.partition("=")[0] for word in words if word.startswith("--")}
        return None if options <= set(parser._option_string_actions) else "no such option"
    try:
        unknown = _unknown_names(parser.parse_args(words))
    except SystemExit:
        return "the parser refuses it"
    return f"no such name: {', '.join(unknown)}" if unknown else None


def frozen(root):
    """The Python snippets and the commands of `itogym` on each page of the manual under `root`."""
    found = {
        name: {
            "snippets": [{"line": line, "code": code.splitlines()} for line, code in snippets(text)],
            "commands": {line: is_whole for line, is_whole in commands(text)[::-1] if re.match(OURS, line)},
        }
        for name, text in pages_of(root).items()
    }
    return {name: page for name, page in found.items() if any(page.values())}


if __name__ == "__main__":
    print(json.dumps(frozen(Path(sys.argv[1])), indent=1))
