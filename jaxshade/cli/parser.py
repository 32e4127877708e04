"""The commands and their arguments."""

import argparse
import re
from collections.abc import Callable
from typing import Any

import jaxshade
from jaxshade import suites
from jaxshade.cli import commands
from jaxshade.study.published.papers import PAPERS
from jaxshade.study.sources import EXPORT_FORMATS
from jaxshade.study.statistics.significance import TESTS
from jaxshade.suites.data import FETCHED
from jaxshade.suites.protocols import TIMED_FUNCTION

_LONGEST_RANGE = 1000


def _numbers(text: str) -> list[int]:
    numbers: list[int] = []
    for piece in text.split(","):
        match = re.fullmatch(r"\s*f?(\d+)\s*(?:-\s*f?(\d+)\s*)?", piece, re.IGNORECASE)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or span.stop - span.start > _LONGEST_RANGE:
            raise argparse.ArgumentTypeError(
                f"expected numbers and rising ranges, as in 1,3-30, but got {piece!r}"
            )
        numbers += span
    return numbers


def _count(text: str) -> int:
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if number < 1 or not number.is_integer():
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, as in 51 or 3e6, but got {text!r}")
    return int(number)


def _names(text: str) -> list[str]:
    # A comma within brackets belongs to a setting's value.
    return [name.strip() for name in re.split(r",(?![^(\[]*[)\]])", text)]


def _add_list(
    parser: argparse.ArgumentParser, flag: str, read: Callable, metavar: str, help: str, **more: Any
) -> None:
    parser.add_argument(flag, type=read, action="extend", metavar=metavar, help=help, **more)


def _add_computing(parser: argparse.ArgumentParser) -> None:
    _add_list(parser, "--dim", _numbers, "DIMS", "as in 10,30 (default: all)")
    parser.add_argument("--plan", choices=("cpu", "gpu"), help="how runs are laid out (default: by device)")
    parser.add_argument("--data-dir", metavar="FOLDER", help="the suites' official data")


def _add_study(parser: argparse.ArgumentParser) -> None:
    _add_computing(parser)
    _add_list(parser, "--functions", _numbers, "NUMBERS", "as in 1,3-30 (default: all)")
    parser.add_argument("--runs", type=_count, help="runs of each function (default: the competition's)")
    parser.add_argument(
        "--max-evals", type=_count, metavar="N", help="a run's budget (default: the competition's)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--out", metavar="FOLDER", help="keep each finished cell here, and resume from it")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the cells on this Dask scheduler's workers"
    )
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def _add_sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a study, a file of results, a log, or a folder"
    )
    parser.add_argument("--suite", help="the suite of files that do not name theirs")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxshade", description=jaxshade.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxshade {jaxshade.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, command: Callable, summary: str, within: Any = subparsers) -> argparse.ArgumentParser:
        sub = within.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("--debug", action="store_true", help="show tracebacks")
        sub.set_defaults(command=command)
        return sub

    run = add("run", commands.run, "run algorithms on a suite, and print their errors")
    _add_list(
        run, "--algorithm", _names, "NAMES", "as in jso,lshade:memory_size=6 or LABEL=NAME (default: jso)"
    )
    _add_list(run, "--suite", _names, "NAMES", f"{', '.join(suites.NAMES)} (default: cec2017)")
    _add_study(run)
    _add_list(run, "--instances", _numbers, "NUMBERS", "for bbob, as in 1-15: --runs (default: 1) on each")

    reproduce = add(
        "reproduce", commands.reproduce, "run a paper's experiment, and compare with what it prints"
    )
    reproduce.add_argument("paper", metavar="PAPER", help=f"{', '.join(PAPERS)} (population-wide inertia)")
    _add_list(reproduce, "--algorithm", _names, "NAMES", "only these, as the paper names them (default: all)")
    _add_list(reproduce, "--suite", _names, "NAMES", "only these of the paper's suites (default: all)")
    _add_study(reproduce)
    reproduce.add_argument(
        "--thresholds",
        action="store_true",
        help="for pwi, run each algorithm with inertia at eight more thresholds",
    )
    reproduce.add_argument("--reference", action="append", metavar="SOURCE", help="the authors' raw runs")
    reproduce.add_argument("--report", metavar="FOLDER", help="also write a report here")
    reproduce.add_argument("--dry-run", action="store_true", help="only say how much work it is")

    _add_sources(add("check", commands.check, "say which published tables the results reproduce"))

    report = add("report", commands.report, "write an HTML page, and its tables as Markdown, LaTeX and CSV")
    _add_sources(report)
    report.add_argument("--out", default="report", metavar="FOLDER", help="default: report")
    report.add_argument("--baseline", metavar="NAME", help="tested against the others (default: the first)")
    report.add_argument("--test", choices=TESTS, default=TESTS[0], help=f"default: {TESTS[0]}")

    export = add("export", commands.export, "write the errors as CSV or as the competitions' files")
    _add_sources(export)
    export.add_argument("--out", required=True, metavar="PATH", help="a CSV file, or a folder")
    export.add_argument("--format", choices=EXPORT_FORMATS, default="csv", help="default: csv")
    export.add_argument("--checkpoints", action="store_true", help="every checkpoint, not only the last")

    complexity = add("complexity", commands.complexity, "time the competitions' T0, T1 and T2")
    _add_list(complexity, "--algorithm", _names, "NAMES", "default: jso")
    complexity.add_argument(
        "--suite", default="cec2017", help=f"{', '.join(TIMED_FUNCTION)} (default: cec2017)"
    )
    _add_computing(complexity)
    complexity.add_argument("--format", choices=("text", "markdown", "latex", "csv"), default="text")

    data = subparsers.add_parser("data", help="get the suites' official data")
    actions = data.add_subparsers(metavar="ACTION", required=True)
    fetch = add("fetch", commands.fetch, "download a suite's data into the user's cache", actions)
    fetch.add_argument("suite", metavar="SUITE", help=", ".join(FETCHED))
    return parser
