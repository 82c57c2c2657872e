"""The README, CONTRIBUTING.md and every page of docs/: their Python runs, and their commands and links exist."""

import codeop
import functools
import importlib.util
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
from reference import command_parser

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
}
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
SHELLS = ("sh", "bash", "shell", "console")
# What a page's snippets mention, and the module of the extra that they then need.
EXTRAS = {
    r"stable_baselines3|Baseline\(": "stable_baselines3",
    r"skfolio|sample:": "skfolio",
    r"mujoco|(Ant|HalfCheetah|Hopper|Humanoid\w*|Inverted\w*|Pusher|Reacher|Swimmer|Walker2d)-v\d": "mujoco",
}
MOST_STEPS = 400  # the fitted agent's first round: each further one would compile again
FEWEST_UPDATES = 25


def blocks(text, languages):
    """The line at which each fenced block's code starts, and that code."""
    found = (match for match in FENCE.finditer(text) if match[2] in languages)
    return [(text.count("\n", 0, match.start(3)), textwrap.dedent(match[3])) for match in found]


def snippets(text):
    return blocks(text, ("python", "py"))


def missing_extra(code):
    needed = (module for mention, module in EXTRAS.items() if re.search(mention, code))
    return next((module for module in needed if importlib.util.find_spec(module) is None), None)


def run_snippets(name, text):
    """Run a page's snippets in order and in one namespace. Those that need a missing extra are left out."""
    namespace, missing = {"__name__": "__main__"}, None
    for line, code in snippets(text):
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
    monkeypatch.setattr(solutions, "score", functools.partial(solutions.score, episodes=64))
    monkeypatch.setattr(FittedActorCritic, "_default_settings", lambda self, given: {"updates": FEWEST_UPDATES})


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


@pytest.mark.filterwarnings("ignore::UserWarning")  # agents rightly doubt what they learn from so few steps
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if snippets(text)])
def test_the_snippets_run(name, small_budgets, empty_folder):
    run_snippets(name, PAGES[name])
    code = "".join(code for _, code in snippets(PAGES[name]) if not missing_extra(code))
    promised = re.findall(r"\.(?:savefig|save|to_csv)\(\"([^\"]+)\"", re.sub(r"#.*", "", code))
    assert [path for path in promised if not (empty_folder / path).exists()] == []


def test_snippets_share_their_variables_and_files(empty_folder):
    page = "```python\n# mine.py\nx = 2\n```\n\n1. Then:\n\n   ```py\n   import mine\n   y = x * mine.x\n   ```\n"
    assert run_snippets("page.md", page)["y"] == 4


def test_a_broken_snippet_would_be_noticed_at_its_line():
    with pytest.raises(ImportError) as failure:
        run_snippets("page.md", "# Title\n\n```python\nfrom ito_agents import Nobody\n```\n")
    assert failure.traceback[-1].lineno + 1 == 4


@pytest.mark.parametrize("name", [name for name in PAGES if "tutorials/" in name])
def test_a_tutorial_can_be_pasted_at_the_prompt(name):
    """There, only a blank line ends a block."""
    for _, snippet in snippets(PAGES[name]):
        waiting = []
        for line in [] if re.match(r"# \w+\.py\n", snippet) else [*snippet.splitlines(), ""]:
            waiting = [] if codeop.compile_command("\n".join([*waiting, line])) else [*waiting, line]
        assert waiting == []


def shell_lines(text):
    for _, code in blocks(text, SHELLS):
        yield from (line.removeprefix("$ ") for line in code.replace("\\\n", " ").splitlines())


def quoted_in_prose(text):
    return (" ".join(code.split()) for code in re.findall(r"`([^`]+)`", FENCE.sub("", text)))


def _unknown_names(arguments):
    """The agents and environments in parsed arguments that do not exist. A name with a colon is a user's own."""
    given = vars(arguments)
    listed = given.get("agents") or []
    agents = ",".join([given.get("agent") or "", *([listed] if isinstance(listed, str) else listed)]).split(",")
    known = {"", "anchored", "none", *AGENTS, *NAMES}
    unknown = [name for name in agents if ":" not in name and name.removesuffix(UNTUNED) not in known]
    ids = (value for value in given.values() if isinstance(value, str) and re.fullmatch(r"\w+-v\d+", value))
    return unknown + [env_id for env_id in ids if env_id not in gym.registry]


def fault(line, *, is_whole):
    """What is wrong with a command of ours, or None. Prose may quote a part of one, as in `itogym train --log`."""
    if script := re.match(r"(?:\S*python|pytest) ((?:benchmarks|docs|examples|tests)/\S+)", line):
        return None if (ROOT / script[1]).exists() else "no such file"
    if not re.match(r"(itogym|\./run) ", line):
        return None
    program, name, *words = shlex.split(re.split(r" [>|] ", line)[0], comments=True)
    is_for_run = program == "./run" and re.search(rf"^{re.escape(name)}\)$", (ROOT / "run").read_text(), re.MULTILINE)
    if is_for_run or name in ("--help", "--version"):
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


def test_every_command_is_valid():
    lines = [(name, line, True) for name, text in PAGES.items() for line in shell_lines(text)]
    lines += [(name, line, False) for name, text in PAGES.items() for line in quoted_in_prose(text)]
    assert sum(is_whole and line.startswith("itogym ") for _, line, is_whole in lines) > 40
    assert [(name, line, why) for name, line, is_whole in lines if (why := fault(line, is_whole=is_whole))] == []


@pytest.mark.parametrize(
    ("line", "is_whole"),
    [
        ("itogym teach Escape-v0", True),
        ("./run teach", True),
        ("itogym train Escape-v0 --step 5", True),
        ("itogym train Escape-v0 --steps many", True),
        ("itogym train Escape-v9", True),
        ("itogym train Escape-v0 --agent nobody", True),
        ("itogym compare suite --agents ppo,nobody", True),
        ("itogym train --colour", False),
        ("python benchmarks/nothing.py", False),
    ],
)
def test_a_wrong_command_would_be_noticed(line, is_whole):
    assert fault(line, is_whole=is_whole)


def test_the_readme_links_to_what_exists():
    """MkDocs checks the links of the other pages."""

    def anchors(page):
        headings = re.findall(r"^#+ (.+)", FENCE.sub("", PAGES[page]), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES["README.md"])
    assert links
    assert [path for path, _ in links if not (ROOT / path).exists()] == []
    assert [(path, anchor) for path, anchor in links if anchor and anchor not in anchors(path or "README.md")] == []
