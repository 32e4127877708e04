"""One self-contained HTML page, its tables as Markdown, LaTeX and CSV, and its figures as PDF."""

import base64
import html
import io
import logging
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from jaxshade.extras import require
from jaxshade.study.formats import outputs
from jaxshade.study.published import criterion
from jaxshade.study.reporting import plots, tables, target_tables
from jaxshade.study.reporting.markup import Table, markdown_text
from jaxshade.study.results import Block, PathLike, Results, function_name
from jaxshade.study.sources import Source, load
from jaxshade.study.statistics import significance
from jaxshade.study.statistics.ranking import rank_block
from jaxshade.study.statistics.targets import Field

_LATEX_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
\begin{document}
"""

logger = logging.getLogger("jaxshade.study")


def _rendered(figure: Any, form: str) -> bytes:
    image = io.BytesIO()
    # Text stays text, which makes the page several times smaller, and publishers refuse a PDF's default Type 3 fonts.
    # The salt and the missing date make it repeatable.
    style = {"svg.fonttype": "none", "svg.hashsalt": "jaxshade", "pdf.fonttype": 42}
    with require("matplotlib", "report").rc_context(style), warnings.catch_warnings():
        # The browser has fonts of its own, and `_warn_of_missing_letters` speaks for the PDF files.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=form, metadata={"Date" if form == "svg" else "CreationDate": None})
    return image.getvalue()


def _warn_of_missing_letters(results: Results) -> None:
    fonts = require("matplotlib.font_manager", "report")
    missing = {letter for cell in results for letter in f"{cell.key.algorithm}{cell.key.function}"}
    for name in require("matplotlib", "report").rcParams["font.family"]:
        font = fonts.get_font(fonts.findfont(fonts.FontProperties(family=[name])))
        missing -= set(map(chr, font.get_charmap()))
    if text := "".join(sorted(missing)):
        logger.warning("The PDF figures cannot show %r. Add such a font to Matplotlib's font.family.", text)


def _stem(name: str, taken: Collection[str]) -> str:
    stem = base = re.sub("[^a-z0-9]+", "-", name.lower().replace("d=", "d"))[:100].strip("-")
    while stem in taken:
        stem = f"{base}-{len(taken)}" if stem == base else f"{stem}x"
    return stem


class _Page:
    """Gathers the page, and the tables and figures on it."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.sections: list[str] = []
        self.tables: dict[str, Table] = {}
        self.figures: dict[str, bytes] = {}

    def image(self, figure: Any, name: str, description: str) -> str:
        stem = _stem(name, self.figures)
        self.figures[stem] = _rendered(figure, "pdf")
        source = base64.b64encode(_rendered(figure, "svg")).decode()
        labels = f'alt="{html.escape(description)}" title="figures/{stem}.pdf"'
        return f'<img {labels} src="data:image/svg+xml;base64,{source}">'

    def gallery(self, block: Block, kind: str, figures: Iterable[tuple[str, Any]]) -> str:
        images = (self.image(each, f"{block.title} {kind} {n}", f"{kind}: {n}") for n, each in figures)
        return f'<div class="plots">{"".join(images)}</div>'

    def section(self, title: str) -> None:
        self.sections.append(title)
        self.parts.append(f'<h2 id="section-{len(self.sections)}">{html.escape(title)}</h2>')

    def table(self, table: Table, folded: bool = False) -> None:
        self.tables[_stem(table.name, self.tables)] = table
        if folded:
            self.fold(table.caption, table.html(), is_open=False)
        else:
            self.parts.append(f"<h3>{html.escape(table.caption)}</h3>{table.html()}")

    def fold(self, title: str, body: str, is_open: bool) -> None:
        tag = "<details open>" if is_open else "<details>"
        self.parts.append(f"{tag}<summary>{html.escape(title)}</summary>{body}</details>")

    def html(self, title: str) -> str:
        style = (resources.files(__package__) / "page.css").read_text("utf-8")
        links = (f'<a href="#section-{n}">{html.escape(name)}</a>' for n, name in enumerate(self.sections, 1))
        return "\n".join(
            [
                '<!doctype html><html lang="en"><head><meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{html.escape(title)}</title><style>\n{style}</style></head><body>",
                f"<h1>{html.escape(title)}</h1><nav>{' '.join(links)}</nav>",
                *self.parts,
                "</body></html>\n",
            ]
        )


def _add_targets(page: _Page, field: Field, algorithms: list[str]) -> None:
    targets = field.targets
    figures = (
        (name, plots.targets_figure(field, {name: functions}, targets, algorithms))
        for name, functions in plots.function_groups(field).items()
    )
    note = f"{len(targets)} errors from {targets[0]:.0e} down to {targets[-1]:.0e}"
    note += ", with COCO's simulated restarts. " if field.block.suite == "bbob" else ". "
    note = f'<p class="note">{html.escape(note + " ".join(target_tables.field_notes(field)))}</p>'
    gallery = page.gallery(field.block, "Targets", figures)
    page.fold("Targets reached, over all functions and by class", gallery + note, is_open=True)
    for table in target_tables.running_time_tables(field):
        page.table(table, folded=True)


def _add_plots(page: _Page, block: Block, algorithms: list[str]) -> None:
    if with_curves := plots.with_curves(block, block.functions):
        curves = (plots.convergence_figure(block, [f], algorithms, legend=False) for f in with_curves)
        gallery = page.gallery(
            block, "Convergence", zip(map(function_name, with_curves), curves, strict=True)
        )
        page.fold("Convergence: median and quartiles", gallery, is_open=True)
    boxes = ((function_name(f), plots.distributions_figure(block, [f], algorithms)) for f in block.functions)
    title = "Final errors: range, quartiles and median"
    if any(cell.final.errors is None for cell in block.results):
        title += "; × marks a mean"
    page.fold(title, page.gallery(block, "Final errors", boxes), is_open=not with_curves)


def _add_block(
    page: _Page,
    block: Block,
    algorithms: list[str],
    verdicts: list[criterion.Verdict],
    baseline: str,
    test: str,
) -> None:
    page.section(block.title)
    alone = len(block.algorithms) == 1
    if not alone:
        first = baseline if baseline in block.algorithms else block.algorithms[0]
        page.table(tables.comparison_table(block, first, test))
    if ranking := rank_block(block):
        page.table(tables.ranking_table(block, ranking))
        figure = plots.ranking_figure(ranking)
        page.parts.append(page.image(figure, f"{block.title} ranks", "Critical-difference diagram"))
        page.parts.append('<p class="note">A bar joins algorithms that do not differ significantly.</p>')
    field = Field.of(block)
    for table in tables.formula_one_tables(block) + target_tables.u_score_tables(field):
        page.table(table)
    if field.algorithms:
        _add_targets(page, field, algorithms)
    page.table(tables.sources_table(block))
    for algorithm in block.algorithms:
        page.table(tables.summary_table(block, algorithm, verdicts), folded=not alone)
    _add_plots(page, block, algorithms)


def _files(page: _Page, title: str) -> dict[str, bytes]:
    """The two that list the others come first, so that an interrupted report leaves nothing unlisted."""
    markdown, inputs, files = [], [], {f"figures/{stem}.pdf": pdf for stem, pdf in page.figures.items()}
    for number, (stem, table) in enumerate(page.tables.items(), 1):
        files |= {f"tables/{stem}.csv": table.csv(), f"tables/{stem}.tex": table.latex().encode()}
        markdown += [f"## {markdown_text(table.caption)}", table.markdown(), *map(markdown_text, table.notes)]
        # LaTeX holds only so many floats at once.
        inputs.append(rf"\input{{tables/{stem}}}" + (r"\clearpage" if number % 8 == 0 else ""))
    texts = {
        outputs.LATEX: _LATEX_PREAMBLE + "\n".join(inputs) + "\n\\end{document}\n",
        outputs.PAGE: page.html(title),
        outputs.MARKDOWN: "\n\n".join(markdown) + "\n",
    }
    return {name: text.encode() for name, text in texts.items()} | files


def check_folder(folder: Path) -> None:
    """Find out before any long work whether a report's main files may be written."""
    main = {folder / name: b"" for name in (outputs.PAGE, outputs.LATEX, outputs.MARKDOWN)}
    outputs.check_replaceable(main, outputs.report_files(folder).__contains__)


def _replace_report(folder: Path, named: dict[str, bytes]) -> None:
    files, earlier = {folder / name: content for name, content in named.items()}, outputs.report_files(folder)
    # Up to version 0.2, a second report left the first one's tables and figures behind, unlisted.
    outputs.check_replaceable(files, lambda path: path in earlier or outputs.is_table_or_figure(path))
    for stale in earlier - files.keys():
        stale.unlink(missing_ok=True)
    outputs.write_files(files)


def write_report(
    results: Results,
    folder: Path,
    title: str,
    overview: Sequence[Table],
    verdicts: list[criterion.Verdict],
    baseline: str | None,
    test: str,
) -> Path:
    require("matplotlib", "report")
    significance.check_test(test)
    algorithms = results.algorithms
    if baseline is not None and baseline not in algorithms:
        raise ValueError(f"The baseline {baseline!r} is not among the algorithms: {', '.join(algorithms)}.")
    check_folder(folder)
    _warn_of_missing_letters(results)
    page = _Page()
    if overview:
        page.section("Overview")
    for table in overview:
        page.table(table)
    for block in results.blocks():
        _add_block(page, block, algorithms, verdicts, baseline or algorithms[0], test)
    _replace_report(folder, _files(page, title))
    return folder / outputs.PAGE


def report(
    *sources: Source,
    out: PathLike,
    baseline: str | None = None,
    test: str = "rank-sum",
    suite: str | None = None,
) -> Path:
    """Write `out/index.html`, its tables and its figures, and return the page's path.

    An earlier report in `out` is replaced whole. Any other file is kept, and is an error if it is in the way.

    Args:
        sources: `Results`, or whatever `load` reads.
        baseline: the algorithm that is tested against each of the others. By default, the first.
        test: "rank-sum" or "signed-rank".
        suite: stands in for files that do not name theirs.

    >>> study.report("rivals.csv", out="report").name
    'index.html'
    """
    if not sources:
        raise ValueError("A report needs at least one study or file.")
    results = load(*sources, suite=suite)
    verdicts = criterion.check(results)
    overview = tables.cec2017_score_tables(results) + tables.verdict_tables(verdicts)
    title = f"Results on {', '.join(dict.fromkeys(cell.key.suite for cell in results))}"
    return write_report(results, Path(out), title, overview, verdicts, baseline, test)
