"""A MkDocs hook that adds the README and the notebooks, which live outside docs/, to the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for notebook in sorted((ROOT / "tutorials").glob("*.ipynb")):
        text, made = MarkdownExporter().from_filename(notebook, {"unique_key": notebook.stem})
        pages = {f"{notebook.stem}.md": text.replace("](../docs/", "](../")} | made["outputs"]
        for name, content in pages.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((?:\.\./)?(tutorials/\w+)\.ipynb\)", r"](\1.md)", markdown)
