"""The README, CONTRIBUTING.md and every page of docs/: their Python runs, and their commands and links exist."""

import codeop
import re
import runpy

import pytest

from manual import (  # noqa: F401 (fixtures)
    FENCE,
    PAGES,
    ROOT,
    check_snippets,
    commands,
    empty_folder,
    fault,
    run_snippets,
    small_budgets,
    snippets,
)


@pytest.mark.filterwarnings("ignore::UserWarning")  # agents rightly doubt what they learn from so few steps
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if snippets(text)])
@pytest.mark.usefixtures("small_budgets", "empty_folder")
def test_the_snippets_run(name):
    check_snippets(name, snippets(PAGES[name]))


@pytest.mark.usefixtures("empty_folder")
def test_snippets_share_their_variables_and_files():
    page = "```python\n# mine.py\nx = 2\n```\n\n1. Then:\n\n   ```py\n   import mine\n   y = x * mine.x\n   ```\n"
    assert run_snippets("page.md", snippets(page))["y"] == 4


def test_a_broken_snippet_would_be_noticed_at_its_line():
    with pytest.raises(ImportError) as failure:
        run_snippets("page.md", snippets("# Title\n\n```python\nfrom ito_agents import Nobody\n```\n"))
    assert failure.traceback[-1].lineno + 1 == 4


@pytest.mark.parametrize("name", [name for name in PAGES if "tutorials/" in name])
def test_a_tutorial_can_be_pasted_at_the_prompt(name):
    """There, only a blank line ends a block."""
    for _, snippet in snippets(PAGES[name]):
        waiting = []
        for line in [] if re.match(r"# \w+\.py\n", snippet) else [*snippet.splitlines(), ""]:
            waiting = [] if codeop.compile_command("\n".join([*waiting, line])) else [*waiting, line]
        assert waiting == []


def test_every_command_is_valid():
    lines = [(name, *command) for name, text in PAGES.items() for command in commands(text)]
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


def test_the_results_are_those_of_their_files():
    script = runpy.run_path(str(ROOT / "docs/scripts/results.py"))
    for page in (PAGES["README.md"], PAGES["docs/results.md"]):
        assert script["rewritten"](page) == page
        assert script["rewritten"](edited := page.replace("% |", "1% |")) != edited


def test_the_readme_links_to_what_exists():
    """MkDocs checks the links of the other pages."""

    def anchors(page):
        headings = re.findall(r"^#+ (.+)", FENCE.sub("", PAGES[page]), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES["README.md"])
    assert links
    assert [path for path, _ in links if not (ROOT / path).exists()] == []
    assert [(path, anchor) for path, anchor in links if anchor and anchor not in anchors(path or "README.md")] == []
