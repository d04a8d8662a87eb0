"""Adds to the site the files outside docs/ that the manual links to, so that the same links work in both."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def read(name: str | Path) -> str:
        return (ROOT / name).read_text(encoding="utf-8")

    pages = {"index.md": read("README.md"), **{name: read(name) for name in ("CONTRIBUTING.md", "CHANGELOG.md")}}
    for model in sorted(ROOT.glob("models/*.rxn")):
        pages[f"models/{model.stem}.md"] = (
            f"# {model.stem}\n\n```rxn\n{read(model)}```\n\n![A run of the model](pictures/{model.stem}.png)\n"
        ).replace("](pictures/", "](../pictures/")
    for name, text in {**pages, "LICENSE.txt": read("LICENSE")}.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links between docs/ and the top of the repository at the pages that `on_files` adds."""
    markdown = re.sub(r"\]\(\.\./models/(\w+)\.rxn\)", r"](models/\1.md)", markdown)
    markdown = re.sub(r"\]\((?:docs/|\.\./(?=[A-Z]))", "](", markdown)
    return markdown.replace("](README.md", "](index.md").replace("](LICENSE)", "](LICENSE.txt)")
