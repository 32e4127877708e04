"""Running a job while Python watches: the progress bar, the callback and the checkpoint."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jaxshade.driver.checkpoint import Checkpoint
from jaxshade.driver.host_steps import HostStepper
from jaxshade.driver.runner import Runner
from jaxshade.engine.record import Record, Status


@dataclasses.dataclass(frozen=True)
class Watchers:
    """`callback` is given the records so far after every `callback_every` evaluations, and says whether to stop."""

    progress: bool | Callable[[float], object]
    label: str
    callback: Callable[[Record], bool] | None
    callback_every: int
    checkpoint: Checkpoint | None


def run_watched(runner: Runner, watchers: Watchers) -> tuple[Record, Status]:
    """Run to the end, or until the callback objects. Returns the records, and the status of runs that have none."""
    stepper, checkpoint = runner.stepper, watchers.checkpoint
    known: dict[str, np.ndarray] = checkpoint.restore(runner) if checkpoint else {}
    budget = int(runner.job.task.max_evals)

    with _progress_display(watchers.progress, watchers.label) as show:

        def observe() -> None:
            show(runner.fraction_done())
            if checkpoint:
                checkpoint.save_if_due(runner, known)

        run = runner.run_in_threads
        if isinstance(stepper, HostStepper):
            stepper.known, stepper.observe, run = known, observe, runner.run_here
        observe()
        try:
            while not runner.is_finished:
                every = watchers.callback_every if watchers.callback else budget
                spent = min(chunk.spent if chunk else 0 for chunk in runner.chunks)
                run(min((spent // every + 1) * every, budget), observe)
                if watchers.callback and watchers.callback(runner.records()) and not runner.is_finished:
                    return runner.records(), Status.STOPPED_BY_CALLBACK
        finally:
            if checkpoint:
                checkpoint.save_at_end(runner, known)
    return runner.records(), Status.BUDGET_SPENT


@contextlib.contextmanager
def _progress_display(
    progress: bool | Callable[[float], object], label: str
) -> Iterator[Callable[[float], object]]:
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda fraction: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=1.0, desc=label, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield lambda fraction: bar.update(max(fraction - bar.n, 0))
