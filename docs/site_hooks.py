"""For MkDocs: the README is the site's first page, and the reference is made from the public names."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import jaxshade
import jaxshade.scipy
import jaxshade.study

ROOT = Path(__file__).parents[1]
_FROM_THE_ROOT = ["CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff", "colab/*.ipynb"]


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.is_attribute and "property" not in obj.labels:
            obj.docstring = None  # Inspection finds that of the value's type.
        if obj.docstring:
            # Markdown would take an example for a quotation.
            example = re.compile(r"^( *)>>> .*(?:\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)


def _reference():
    lines = ["# Every function and class"]
    for module in (jaxshade, jaxshade.scipy, jaxshade.suites, jaxshade.study, jaxshade.parts):
        lines.append(f"## `{module.__name__}`")
        lines += [
            f"::: {module.__name__}.{name}" for name in module.__all__ if callable(getattr(module, name))
        ]
    return "\n\n".join(lines)


def on_files(files, config):
    for path in (path for pattern in _FROM_THE_ROOT for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown, page, **_):
    """On the site, the root's files and those of docs/ lie side by side."""
    return markdown if "/" in page.file.src_uri else re.sub(r"\]\((docs|\.\.)/", "](", markdown)
