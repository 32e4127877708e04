"""A result as a plot, and in a notebook."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxshade as js


@pytest.fixture(scope="module")
def result():
    return js.minimize(lambda x: x @ x, [(-5, 5)] * 2, "jso", runs=5, max_evals=1000, history=10)


@pytest.mark.slow
def test_the_plot_has_the_median_between_quartiles_and_range(result):
    (axes,) = result.plot().axes
    values = np.asarray(result.history.fun)
    assert axes.lines[0].get_xydata() == pytest.approx(
        np.column_stack([result.history.evals, np.median(values, axis=0)])
    )
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in axes.collections]
    assert tops == pytest.approx(np.quantile(values[:, 0], [1, 0.75]))
    assert axes.get_yscale() == "log"


def test_results_share_axes_even_where_one_is_negative(result):
    history = dataclasses.replace(result.best().history, fun=np.linspace(1, -8, 10))
    other = dataclasses.replace(result.best(), history=history)
    figure = other.plot(result.plot().axes[0], label="_$x^$")
    (axes,) = figure.axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["jso, 5 runs", "_$x^$"]
    assert axes.get_ylim()[0] <= -8
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_maximum_is_plotted_from_its_first_feasible_value(result):
    fun = np.where(np.arange(10) < np.arange(5)[:, None], -np.inf, -result.history.fun)
    maximum = dataclasses.replace(result, history=dataclasses.replace(result.history, fun=fun), _sign=-1)
    (axes,) = maximum.plot().axes
    assert axes.lines[0].get_ydata() == pytest.approx(np.median(fun, axis=0))
    assert axes.get_ylim()[0] > -100


def test_a_plot_needs_a_history(result):
    with pytest.raises(ValueError, match="history=100"):
        dataclasses.replace(result, history=None).plot()


def test_a_notebook_gets_the_printed_lines_as_a_table_in_which_names_stay_text(result):
    table = dataclasses.replace(result, x={"<b>": result.x}, algorithm="<i>")._repr_html_()
    assert table.count("<tr>") == len(repr(result).splitlines())
    assert "&lt;i&gt;, 5 runs" in table
    assert "<b>" not in table
    assert jax.eval_shape(lambda: result)._repr_html_() is None
