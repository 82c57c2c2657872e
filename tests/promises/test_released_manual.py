"""The programs that a released manual shows still work."""

import json
from pathlib import Path

import pytest

from manual import PAGES, check_snippets, empty_folder, fault, small_budgets, snippets  # noqa: F401 (fixtures)

RELEASED = {
    f"{path.stem}/{name}": page
    for path in sorted(Path(__file__).parent.glob("manual-*.json"))
    for name, page in json.loads(path.read_text(encoding="utf-8")).items()
}


def programs(page):
    return [(each["line"], "\n".join(each["code"]) + "\n") for each in page["snippets"]]


def is_still_shown(found):
    """Whether a page of today's manual begins with just these snippets, so that the docs' tests run them."""
    codes = [code for _, code in found]
    return any([code for _, code in snippets(text)][: len(codes)] == codes for text in PAGES.values())


@pytest.mark.filterwarnings("ignore::UserWarning")  # agents rightly doubt what they learn from so few steps
@pytest.mark.usefixtures("small_budgets", "empty_folder")
@pytest.mark.parametrize("name", [name for name, page in RELEASED.items() if not is_still_shown(programs(page))])
def test_the_snippets_run(name):
    check_snippets(name, programs(RELEASED[name]))


def test_a_page_that_has_changed_would_be_run():
    shown = snippets(PAGES["docs/environments.md"])
    assert is_still_shown(shown) and is_still_shown(shown[:2])
    assert not is_still_shown(shown[1:]) and not is_still_shown([*shown[:-1], (0, "pass\n")])
    assert sum(len(page["snippets"]) for page in RELEASED.values()) > 40


def test_every_command_is_valid():
    lines = [(name, *command) for name, page in RELEASED.items() for command in page["commands"].items()]
    assert sum(is_whole for _, _, is_whole in lines) > 40
    assert [(name, line, why) for name, line, is_whole in lines if (why := fault(line, is_whole=is_whole))] == []
