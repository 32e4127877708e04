"""Running while Python watches: the progress bar, the callback, the time limit and the checkpoint."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxshade.core.record import Record, Status
from jaxshade.problem.deadline import OutOfTime
from jaxshade.problem.host_function import ObjectiveStopped
from jaxshade.problem.workers.races import UntrustedValues
from jaxshade.runtime.evaluation_log import TooManyFailures
from jaxshade.runtime.host_steps import HostSteps
from jaxshade.runtime.runner import Runner
from jaxshade.storage.checkpoint import Checkpoint


def run_watched(
    runner: Runner,
    progress: bool | Callable[[float], object],
    label: str,
    should_stop: Callable[[Record], bool] | None,
    every: int,
    checkpoint: Checkpoint | None,
    deadline: float | None = None,
) -> tuple[Record, Status, bool]:
    """Run to the end, or until `should_stop` says so of the records, which it is asked after `every` evaluations.

    Past the `deadline`, a time of `time.monotonic`, it stops as soon as there is something to return.

    Returns the records, the status of runs that have none, and whether that can be a success.
    """
    if checkpoint:
        checkpoint.restore(runner)
    every = every if should_stop else runner.budget

    with progress_display(progress, label) as show:
        on_host = isinstance(runner.driver, HostSteps)

        def report() -> None:
            show(runner.fraction_done())
            if checkpoint:
                checkpoint.save_if_due(runner)

        def observe() -> None:
            report()
            is_late = deadline is not None and time.monotonic() > deadline
            if is_late and (on_host or runner.least_spent) and not runner.is_finished:
                raise OutOfTime

        run = runner.run_in_threads
        if isinstance(runner.driver, HostSteps):
            runner.driver.observe, run = observe, runner.run_here
        report()
        try:
            while not runner.is_finished:
                spent = runner.least_spent
                due = min(spent - spent % every + every, runner.budget)
                # Under a time limit the chunks take turns, so that all runs get about as far.
                run(due if deadline is None else min(due, spent + spent // 4 + 1), observe)
                is_due = runner.least_spent >= due
                if is_due and should_stop and should_stop(runner.records()) and not runner.is_finished:
                    return runner.records(), Status.STOPPED_BY_CALLBACK, True
        except OutOfTime:
            return runner.records(), Status.TIME_SPENT, True
        except ObjectiveStopped:
            return runner.records(), Status.STOPPED_BY_CALLBACK, False
        except TooManyFailures:
            return runner.records(), Status.TOO_MANY_FAILURES, False
        finally:
            if checkpoint:
                checkpoint.save(runner)
    return runner.records(), Status.BUDGET_SPENT, True


@contextlib.contextmanager
def keeping_the_best(so_far: Callable[[], Any]) -> Iterator[None]:
    """An exception goes on its way, with the result so far as its attribute `result`, or None if there is none yet."""
    try:
        yield
    except UntrustedValues:
        raise
    except (Exception, KeyboardInterrupt) as error:
        # What has raised may do so again, and the user's exception may have an attribute of that name, or take none.
        with contextlib.suppress(Exception, OutOfTime):
            result = so_far()
            if type(getattr(error, "result", result)) is type(result):
                error.result = result  # type: ignore[union-attr]
                if result is not None:
                    error.add_note(f"The best so far is this exception's attribute `result`:\n{result}")
        raise


@contextlib.contextmanager
def explaining_a_late_start() -> Iterator[None]:
    """Once the search has begun, it returns what it has."""
    try:
        yield
    except OutOfTime:
        raise TimeoutError(
            "max_seconds has passed before the search began, in a call that measures the constraints or checks the "
            "checkpoint. If that call hangs, give jaxshade.host a timeout."
        ) from None


@contextlib.contextmanager
def progress_display(
    progress: bool | Callable[[float], object], label: str, *, delay: float = 0
) -> Iterator[Callable[[float], object]]:
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda fraction: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=1.0, desc=label, delay=delay, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield lambda fraction: bar.update(max(fraction - bar.n, 0))
