"""What each command does with its arguments. Each returns the exit status."""

import os
import re
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxshade import study
from jaxshade.extras import require
from jaxshade.names import counted
from jaxshade.runtime import cache
from jaxshade.study.published.criterion import Verdict
from jaxshade.study.published.experiment import Experiment
from jaxshade.study.reporting import tables
from jaxshade.study.reporting.complexity import complexity_table
from jaxshade.study.reporting.markup import Table
from jaxshade.study.reporting.report import check_folder
from jaxshade.study.reporting.reproduction import Reproduction
from jaxshade.study.running import grid
from jaxshade.suites.fetch import fetch as fetch_data


def _configure_jax(keep_programs: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    if not keep_programs:
        jax.config.update("jax_enable_compilation_cache", False)
        os.environ[cache.SWITCH] = "0"


def _algorithms(names: list[str] | None) -> list[grid.AlgorithmSpec]:
    """Algorithms written as NAME or LABEL=NAME. An = after a colon belongs to a setting."""
    algorithms = []
    for text in names or ["jso"]:
        match = re.fullmatch("([^:]*)=(.*)", text)
        algorithms.append(
            grid.AlgorithmSpec.of(match[2], match[1].strip()) if match else grid.AlgorithmSpec.of(text)
        )
    return algorithms


def _study_options(arguments: Namespace) -> dict[str, Any]:
    """What `run` and `reproduce` both hand on."""
    names = ("functions", "runs", "max_evals", "seed", "out", "plan", "data_dir")
    return {"dims": arguments.dim} | {name: getattr(arguments, name) for name in names}


def _print_summaries(results: study.Results, verdicts: list[Verdict]) -> None:
    for block in results.blocks():
        for algorithm in block.algorithms:
            print(tables.summary_table(block, algorithm, verdicts), end="\n\n")


def _status(results: study.Results) -> int:
    if results.failures:
        print(
            f"{len(results.failures)} of {len(results.failures) + len(results)} cells failed:",
            file=sys.stderr,
        )
    for key, reason in results.failures.items():
        print(f"  {key}: {reason.splitlines()[0]}", file=sys.stderr)
    return 1 if results.failures else 0


def _in_plain_words(verdict: Verdict) -> str:
    judged, fails = len(verdict.judged), verdict.outcome == "not reproduced"
    sentences = [
        f"Verdict: these runs {'fail' if fails else 'pass'} the comparison with the published results.",
        f"They agree on {judged - len(verdict.differing)} of {counted(judged, 'test function')}.",
    ]
    if verdict.differing:
        sentences.append(f"Our error differs on {verdict.differences}, and the test allows one difference.")
    if judged < verdict.size:
        sentences.append(f"The whole published table has {verdict.size} functions.")
    if verdict.conclusion == "consistent with":
        sentences.append("The runs also pass another algorithm's table, so this is weak evidence.")
    return " ".join(sentences)


def run(arguments: Namespace) -> int:
    _configure_jax(keep_programs=not arguments.no_cache)
    algorithms: Any = _algorithms(arguments.algorithm)  # already labelled, which the public type leaves out
    results = study.run(
        algorithms,
        arguments.suite or "cec2017",
        instances=arguments.instances,
        client=arguments.scheduler,
        progress=not arguments.quiet,
        **_study_options(arguments),
    )
    verdicts = study.check(results)
    _print_summaries(results, verdicts)
    if verdicts:
        print(*verdicts, "", *(textwrap.fill(note, 100) for note in tables.verdict_notes(verdicts)), sep="\n")
    if len(verdicts) == 1 and verdicts[0].judged:
        print(f"\n{textwrap.fill(_in_plain_words(verdicts[0]), 100)}")
    return _status(results)


def reproduce(arguments: Namespace) -> int:
    _configure_jax(keep_programs=not arguments.no_cache)
    experiment = Experiment(
        arguments.paper,
        algorithms=arguments.algorithm,
        suites=arguments.suite,
        thresholds=arguments.thresholds,
        **_study_options(arguments),
    )
    named_suite = experiment.suites[0] if arguments.suite and len(experiment.suites) == 1 else None
    references = study.load(*arguments.reference or [], suite=named_suite)
    for name in sorted({cell.source_name for cell in references if cell.record}):
        print(f"jaxshade: {name} is a study, so it is no reference. Export it first.", file=sys.stderr)
    print(experiment.estimate(), end="\n\n", flush=True)
    if arguments.dry_run:
        return 0
    if arguments.report:
        require("matplotlib", "report")
        check_folder(Path(arguments.report))
    results = experiment.run(arguments.scheduler, progress=not arguments.quiet)
    reproduction = Reproduction(experiment.paper, results, references)
    _print_summaries(results, reproduction.verdicts)
    # The table of comparisons ends in the conclusion.
    conclusion = [] if reproduction.comparisons else [reproduction.conclusion]
    print(*reproduction.overview(), *conclusion, sep="\n\n")
    if arguments.report and results:
        print(f"\nWrote {reproduction.report(arguments.report)}")
    return _status(results)


def check(arguments: Namespace) -> int:
    verdicts = study.check(study.load(*arguments.sources, suite=arguments.suite))
    if not verdicts:
        raise ValueError(
            "No published table fits these results. One must have the same algorithm, settings, suite and "
            "dimension, and the competition's whole budget."
        )
    print(*verdicts, sep="\n")
    return 1 if any(verdict.outcome == "not reproduced" for verdict in verdicts) else 0


def report(arguments: Namespace) -> int:
    page = study.report(
        *arguments.sources,
        out=arguments.out,
        baseline=arguments.baseline,
        test=arguments.test,
        suite=arguments.suite,
    )
    print(f"Wrote {page}")
    return 0


def export(arguments: Namespace) -> int:
    results = study.load(*arguments.sources, suite=arguments.suite)
    study.export(results, arguments.out, format=arguments.format, checkpoints=arguments.checkpoints)
    print(f"Wrote {counted(len(results), 'cell')} to {arguments.out}")
    return 0


def complexity(arguments: Namespace) -> int:
    # Programs from the cache would hide the time of compilation.
    _configure_jax(keep_programs=False)
    algorithms = grid.algorithm_specs(_algorithms(arguments.algorithm))
    table = complexity_table(algorithms, arguments.suite, arguments.dim, arguments.plan, arguments.data_dir)
    forms: dict[str, Callable[[Table], str]] = {
        "text": str,
        "markdown": Table.markdown,
        "latex": Table.latex,
        "csv": lambda t: t.csv().decode(),
    }
    print(forms[arguments.format](table).rstrip())
    return 0


def fetch(arguments: Namespace) -> int:
    print(f"The data of {arguments.suite} is in {fetch_data(arguments.suite)}")
    return 0
