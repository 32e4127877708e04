import csv
import dataclasses
import html.parser
import shutil
import subprocess

import numpy as np
import pytest
from made_up import AWKWARD_NAMES, cell, with_milestones

from jaxshade import study
from jaxshade.study.reporting.markup import Table
from jaxshade.study.results import Sample, samples_at


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.texts, self.links = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    others = [
        cell("jSO", 1, [0.0] * 4),
        cell("jSO", 3, [-0.5, 1, np.nan]),
        cell("means", 1, Sample(2.0)),
        cell("alone", "=a", [1.0], dim=2, suite="<i>mine"),
    ]
    results = study.Results([*with_milestones(AWKWARD_NAMES, [1, 3]), *others])
    return study.report(results, out=tmp_path_factory.mktemp("report") / "out", baseline="=1+1").parent


def test_the_page_is_self_contained_and_names_stay_text(folder):
    page = Page(folder / "index.html")
    assert {*AWKWARD_NAMES, "<i>mine"} <= set(page.texts)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    # Two functions' curves and distributions, the targets, a diagram of ranks, and the lone problem's distribution.
    assert sum(link.startswith("data:") for link in page.links) == 7


def test_every_figure_is_a_pdf_too_with_fonts_that_publishers_take(folder):
    files = [path.read_bytes() for path in (folder / "figures").iterdir()]
    assert len(files) == 7
    assert all(file.startswith(b"%PDF") and b"/FontFile2" in file and b"/Type3" not in file for file in files)


def test_the_page_shows_gaps_faults_and_published_figures(folder):
    text = " ".join(Page(folder / "index.html").texts)
    for expected in [
        "missing",
        "3 to 4",
        "below zero, -5.0000e-01",
        "1 of 3 runs have no result",
        "published mean",
        "U-score on cec2017, D=10",
        "Expected running time to an error of 1e-08",
    ]:
        assert expected in text


def test_tables_in_every_form(folder):
    assert {path.name for path in folder.parent.iterdir()} == {"out"}
    for path in (folder / "tables").glob("*.csv"):
        assert not any(
            field.startswith("=") for row in csv.reader(path.read_text("utf-8").splitlines()) for field in row
        )
        assert f"{{tables/{path.stem}}}" in (folder / "tables.tex").read_text()
    header, first, *_ = csv.reader(
        (folder / "tables/cec2017-d10-comparison.csv").read_text("utf-8").splitlines()
    )
    assert header[1:3] == ["'=1+1", "<b>a_b&c"]
    assert first[2].endswith("+")
    assert r"&lt;b&gt;a\_b&amp;c" in (folder / "tables.md").read_text("utf-8")


def test_latex_and_markdown_escapes():
    table = Table("t", "c", ["a|b"], [["[x] \\input{y}_% λ中č"]])
    assert r"{[}x{]} \textbackslash{}input\{y\}\_\% $\lambda$(U+4E2D)č \\" in table.latex()
    assert table.markdown().startswith(r"| a\|b |")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(folder):
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


def test_plots_draw_the_data_and_show_in_notebooks():
    results = with_milestones(["_a", "$b^$"], [1, 3])
    figure = study.plot_convergence(results, 3)
    medians = [sample.median for sample in results.cell("_a", 3).samples.values()]
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(medians)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_a", "$b^$"]
    boxes = study.plot_distributions(results)
    assert boxes.axes[1].lines[0].get_xdata()[0] == pytest.approx(medians[-1])
    for drawn in (figure, boxes, study.plot_critical_difference(results)):
        assert drawn._repr_png_().startswith(b"\x89PNG")


def test_a_quartile_at_zero_does_not_squeeze_the_medians():
    (first,) = with_milestones("a", [1])
    errors = np.geomspace(1e4, 10, 14)[:, None] * [0, 0, 1, 1, 1]
    results = study.Results(
        [dataclasses.replace(first, samples=samples_at(first.samples, errors, "cec2017"))]
    )
    assert study.plot_convergence(results).axes[0].get_ylim()[0] > 1


def test_ten_curves_each_have_their_name_and_none_covers_another():
    results = with_milestones([f"algorithm {n}" for n in range(10)], [1, 5])
    for figure in (study.plot_convergence(results), study.plot_targets(results)):
        figure.draw_without_rendering()
        for axes in figure.axes:
            assert {text.get_text() for text in axes.texts} == set(results.algorithms)
            boxes = [text.get_window_extent() for text in axes.texts]
            assert all(box.count_overlaps(boxes) == 1 and box.x1 < figure.bbox.x1 for box in boxes)


def test_clear_errors(tmp_path):
    results = study.Results([cell("a", 1, [1.0]), cell("a", 1, [1.0], dim=30)])
    with pytest.raises(ValueError, match="cec2017, D=10; cec2017, D=30"):
        study.plot_distributions(results)
    with pytest.raises(ValueError, match="final errors only"):
        study.plot_convergence(results, dim=10)
    with pytest.raises(ValueError, match="baseline 'b'"):
        study.report(results, out=tmp_path, baseline="b")
