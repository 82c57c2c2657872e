"""Let pages link to files outside docs/, as they can in the repository.

Each such file becomes a page under `repository/`, and the links are pointed there.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")  # its path, without the anchor
_origins: dict[str, Path] = {}  # of the added pages


def _uri(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def _is_outside(path: Path) -> bool:
    return path.exists() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS)


def _page_text(path: Path) -> str:
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    sources = sorted(path.glob("*.py")) if path.is_dir() else [path]
    parts = ["---\nsearch:\n  exclude: true\n---", f"# {path.relative_to(ROOT).as_posix()}"]
    for source in sources:
        language = "python" if source.suffix == ".py" else "text"
        parts += [f"## {source.name}"] if path.is_dir() else []
        parts.append(f"````{language}\n{source.read_text(encoding='utf-8')}````")
    return "\n\n".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    _origins.clear()
    unread = [DOCS / file.src_uri for file in files.documentation_pages()]
    while unread:
        page = unread.pop()
        for link in _LINK.findall(page.read_text(encoding="utf-8")):
            path = (page.parent / link).resolve()
            if _is_outside(path) and (uri := _uri(path)) not in _origins:
                _origins[uri] = path
                files.append(File.generated(config, uri, content=_page_text(path), inclusion=InclusionLevel.NOT_IN_NAV))
                unread += [path] if path.suffix == ".md" else []
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    uri = page.file.src_uri
    origin = _origins.get(uri, DOCS / uri)

    def moved(link: re.Match[str]) -> str:
        path = (origin.parent / link[0]).resolve()
        if not (path.exists() and path.is_relative_to(ROOT)):
            return link[0]  # MkDocs reports it
        return Path(os.path.relpath(_uri(path), Path(uri).parent)).as_posix()

    return _LINK.sub(moved, markdown) if origin.suffix == ".md" else markdown
