"""Let the manual read the same in the repository and as a site. mkdocs.yml names this file."""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
#: Pages of the site that stand for a file at the top of the repository.
FROM_ROOT = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    for page, source in FROM_ROOT.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text("utf-8")))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = ROOT if page.file.src_uri in FROM_ROOT else ROOT / "docs"
    pages = {ROOT / source: name for name, source in FROM_ROOT.items()}

    def relink(link: re.Match[str]) -> str:
        """Point at the site's page. A file that the site lacks, such as a benchmark, leaves only its name."""
        target = (folder / link["path"]).resolve()
        if target.is_relative_to(ROOT / "docs"):
            return f"{link['text']}({target.relative_to(ROOT / 'docs').as_posix()}{link['anchor']})"
        if target in pages:
            return f"{link['text']}({pages[target]}{link['anchor']})"
        return link["text"][1:-1] if target.exists() else link[0]

    markdown = re.sub(r"(?P<text>\[[^][]*\])\((?!\w+:)(?P<path>[^)#\s]+)(?P<anchor>[^)\s]*)\)", relink, markdown)
    # GitHub lets a list follow a paragraph directly, and Python-Markdown needs a blank line between them.
    return re.sub(r"^((?![-\s|]|\d+\. ).+\n)(?=- |1\. )", r"\1\n", markdown, flags=re.MULTILINE)
