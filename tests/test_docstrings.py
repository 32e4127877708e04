"""Every public function has an example, and every example runs."""

import doctest
import inspect
import re
import typing

import pytest

import jaxshade as js

PUBLIC = {name: getattr(js, name) for name in js.__all__}


def examples(name):
    """Those of a class's methods and of what a module defines come too. Each must import what it uses."""
    return [test for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}) if test.examples]


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_public_function_has_an_example(name):
    assert examples(name)


def marked(name):
    """Nearly all of an example's time is the compilation of a search."""
    source = "".join(example.source for test in examples(name) for example in test.examples)
    searches = any(
        f"{call}(" in source
        for call in (
            "minimize",
            "maximize",
            "check_contract",
            "solver",
            "lbfgsb",
            "mts_ls1",
            "fit",
            "fit_many",
            "least_squares",
        )
    )
    return pytest.param(name, marks=[pytest.mark.slow] if searches and name != "jso" else [])


@pytest.mark.parametrize("name", [marked(name) for name in PUBLIC if examples(name)])
def test_the_examples_run(name, float32_only, tmp_path, monkeypatch):
    """In float32, as for a user who has just installed JAX."""
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for test in examples(name):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_public_signature_says_more_than_any(name):
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    vague = [each.name for each in parameters if re.search(r"\bAny\b", str(each.annotation))]
    assert vague in ([], ["settings"])
    assert "return" in typing.get_type_hints(PUBLIC[name])
