"""For MkDocs: the README is the site's first page, and the reference is made from the public names."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import jaxshade
import jaxshade.scipy
import jaxshade.study
from jaxshade.algorithms import factories
from jaxshade.core.declarations import declaration_of

ROOT = Path(__file__).parents[1]
_FROM_THE_ROOT = ["CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff", "colab/*.ipynb"]
_FIRST = ["minimize", "Result", "Status", "Bounds", "host", "solver"]
#: Classes that are not exported, after the function that makes them.
_MADE_BY = {"host": "jaxshade.problem.host.Host", "solver": "jaxshade.api.solver.Solver"}
_MADE_BY_USERS = [
    jaxshade.Bounds,
    jaxshade.Plan,
    jaxshade.Recipe,
    jaxshade.study.Problem,
    *(getattr(jaxshade.parts, name) for name in jaxshade.parts.__all__),
]
_EXAMPLE = re.compile(r"^( *)>>> .*(?:\n.+)*", re.MULTILINE)
_SEVERAL_NAMES = re.compile(r"^    \w+(?:, \w+)+:", re.MULTILINE)


class Docstrings(griffe.Extension):
    """The source is only read, so what is put together on import is added here."""

    def on_function_instance(self, *, func, **_):
        if func.name in factories.__all__ and func.path.startswith("jaxshade.algorithms."):
            factory = getattr(factories, func.name)
            func.parameters = griffe.Parameters(
                *map(_parameter, inspect.signature(factory).parameters.values())
            )
            func.docstring = griffe.Docstring(
                _without_defaults(factory.__doc__), parent=func, parser="google"
            )
        _as_markdown(func.docstring)

    def on_class_instance(self, *, cls, **_):
        if cls.docstring and cls.parent.is_module:
            cls.docstring.value += _about(griffe.dynamic_import(cls.path))
        _as_markdown(cls.docstring)


def _parameter(given):
    kind = griffe.ParameterKind[given.kind.name.lower()]
    annotation = (
        given.annotation
        if isinstance(given.annotation, str)
        else inspect.formatannotation(given.annotation, "jaxshade.evolution.recipe")
    )
    default = None if given.default is given.empty else repr(given.default)
    return griffe.Parameter(given.name, annotation=annotation, kind=kind, default=default)


def _without_defaults(docstring):
    """The site shows them by itself."""
    return re.sub(r"\s+Default:\s.*(?:\n {8}.*)*", "", docstring)


def _about(kind):
    """An enumeration's members, or how a class is made and what its settings mean."""
    if issubclass(kind, enum.Enum):
        return "\n\n" + ", ".join(f"`{member.name}`" for member in kind)
    if kind not in _MADE_BY_USERS or not dataclasses.is_dataclass(kind):
        return ""
    fields = dataclasses.fields(kind)
    arguments = (f.name if f.default is dataclasses.MISSING else f"{f.name}={f.default!r}" for f in fields)
    settings = [f"- **`{f.name}`**: {declared.meaning}" for f in fields if (declared := declaration_of(f))]
    return "\n\n".join(["", f"Made by `{kind.__name__}({', '.join(arguments)})`.", "\n".join(settings)])


def _as_markdown(docstring):
    """Markdown would take an example for a quotation, and griffe a second name for a type."""
    if docstring:
        text = _EXAMPLE.sub(r"\1```pycon\n\g<0>\n\1```", docstring.value)
        docstring.value = _SEVERAL_NAMES.sub(
            lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), text
        )


def _entries(module, names):
    for name in (name for name in names if callable(getattr(module, name))):
        thing = getattr(module, name)
        source = "" if name not in factories.__all__ else thing.__module__
        yield f"::: {source or module.__name__}.{name}\n    options: {{heading: {name}, toc_label: {name}}}"
        if name in _MADE_BY:
            yield f"::: {_MADE_BY[name]}\n    options: {{heading: What {name} makes, toc_label: What {name} makes}}"


def _reference():
    others = [name for name in jaxshade.__all__ if name not in {*_FIRST, *factories.__all__}]
    return "\n\n".join(
        [
            "# Every function and class",
            *["## `jaxshade`", *_entries(jaxshade, [*_FIRST, *others])],
            *["## `jaxshade`: the algorithms", *_entries(jaxshade, factories.__all__)],
            *["## `jaxshade.scipy`", *_entries(jaxshade.scipy, jaxshade.scipy.__all__)],
            *["## `jaxshade.suites`", *_entries(jaxshade.suites, jaxshade.suites.__all__)],
            "## `jaxshade.study`",
            "In the examples, `results` is what `study.run` or `study.load` has returned.",
            *_entries(jaxshade.study, jaxshade.study.__all__),
            *["## `jaxshade.parts`", *_entries(jaxshade.parts, jaxshade.parts.__all__)],
        ]
    )


def on_files(files, config):
    for path in (path for pattern in _FROM_THE_ROOT for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown, page, **_):
    """Label the examples' output. On the site, the root's files and those of docs/ lie side by side."""
    markdown = markdown.replace("```output\n", '```text title="Output"\n')
    return markdown if "/" in page.file.src_uri else re.sub(r"\]\((docs|\.\.)/", "](", markdown)
