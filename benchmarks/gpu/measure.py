"""Check and time jaxshade on the GPU that is present, within eight minutes, and write the manual's table.

    right    every algorithm in both precisions, a published table, a killed run, and jobs larger than the memory
    fast     first and later calls, beside the CPU, plain DE and the floor from the bytes moved
    fits     `fit_many`, beside the CPU
    choices  each of a plan's choices for a GPU, against the default

The most valuable cases come first, each in a process of its own, so that a crash or a hang loses only that case. Each
outcome is saved at once, and the same command goes on with what is missing or has failed. Outcomes of other code or
another machine are set aside. With no GPU, a few small cases run on the CPU in the GPU's form, and the manual is left
alone. It needs Linux or macOS, and no network.

For a machine that has JAX, chex, optax and SciPy but no network, `make gpu-offline` gathers the rest (loky, pooch,
platformdirs and CEC2017's data) in `.gpu-offline`. Carry that folder with the checkout, and run there:

    PYTHONPATH=.:.gpu-offline JAXSHADE_DATA=.gpu-offline python benchmarks/gpu/measure.py --out gpu.json

Bring the file back as benchmarks/results/gpu.json, and `measure.py --report` writes the manual's table from it.
"""

import argparse
import hashlib
import json
import sys
import time
from pathlib import Path

# The imports count too.
STARTED = time.monotonic()
sys.path.append(str(Path(__file__).parents[1]))

import tables  # noqa: E402
import timing  # noqa: E402
from cases import SECTIONS, Catalogue  # noqa: E402
from scheduler import Case, Limits, Scheduler  # noqa: E402

import jaxshade  # noqa: E402
from jaxshade.files import atomic_write  # noqa: E402

ROOT = Path(__file__).parents[2]
FULL, SMALL = timing.RESULTS / "gpu.json", ROOT / "build" / "gpu-small.json"
# For ending the processes and writing the tables.
RESERVE = 10
# The small size spends nearly all of its time in LLVM, and its timings mean nothing.
UNOPTIMIZED = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"


def environment():
    """Many processes share the GPU, so none takes its memory in advance, and each has JAX's default limit."""
    kept = {name: value for name, value in timing.fresh_environment().items() if "MEM_FRACTION" not in name}
    folders = [str(Path(__file__).parents[1]), *filter(None, [kept.get("PYTHONPATH")])]
    return kept | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONPATH": ":".join(folders)}


def find_machine(deadline):
    """In another process, so that this one never holds the GPU."""
    found = {}
    Scheduler(Limits(deadline), environment(), lambda _, outcome: found.update(outcome)).run(
        [Case("machine", "fast.machine", preparation=90)]
    )
    if found.get("state") != "done":
        sys.exit(
            f"JAX could not use the device: {found.get('note', 'the time ran out')}\n{found.get('log', '')}"
        )
    return found


def code_digest():
    files = [
        *sorted(Path(jaxshade.__file__).parent.rglob("*.py")),
        *sorted(Path(__file__).parent.glob("*.py")),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def resumed(path, fresh):
    """What the file has, if it is of the same code, size and machine."""

    def origin(measured):
        return measured["code"], measured["small"], measured["machine"]["description"]

    if not path.exists():
        return fresh
    if origin(stored := json.loads(path.read_text())) == origin(fresh):
        return stored
    print(f"{path} is of other code or another machine, and is now {path.replace(f'{path}.old')}.")
    return fresh


def to_do(rows, outcomes, options):
    """Cases that have failed come last, since they may hang again."""
    chosen = {
        case.name: case
        for row in rows
        for case in row.cases
        if row.section in (options.sections or SECTIONS) and options.only in case.name
    }
    if not chosen:
        sys.exit(f"No case of these sections has {options.only!r} in its name.")
    states = {} if options.again else {name: outcome["state"] for name, outcome in outcomes.items()}
    left = [case for name, case in chosen.items() if states.get(name) != "done"]
    return sorted(left, key=lambda case: case.name in states)


def measure(options):
    """The measurements, and the names of the cases that have failed this time."""
    deadline = STARTED + 60 * options.minutes - RESERVE
    machine = find_machine(deadline)
    on_cpu = machine["platform"] == "cpu"
    small = options.small or on_cpu
    path = options.out or (SMALL if small else FULL)
    path.parent.mkdir(parents=True, exist_ok=True)
    measured = resumed(path, {"code": code_digest(), "small": small, "machine": machine, "outcomes": {}})
    cases, ended = to_do(Catalogue(machine, small).rows(), measured["outcomes"], options), {}
    print(f"Device: {machine['card']}. Cases to run: {len(cases)}. They are saved in {path}.", flush=True)

    def keep(case, outcome):
        ended[case.name] = measured["outcomes"][case.name] = outcome
        with atomic_write(path) as file:
            file.write(json.dumps(measured, indent=1).encode() + b"\n")
        about = outcome.get("note") or f"{tables.rate(outcome):.3g} million evaluations a second"
        print(
            f"{time.monotonic() - STARTED:4.0f} s  {outcome['state']}: {case.name}: {about:.300}", flush=True
        )

    limits = Limits(
        deadline,
        workers=machine["cores"] - machine["cores"] // 8,
        memory=float("inf") if on_cpu else machine["memory"],
        last_seconds=0 if small else 20,
        settling=0 if small else 0.3,
    )
    Scheduler(limits, environment() | ({"XLA_FLAGS": UNOPTIMIZED} if on_cpu else {}), keep).run(cases)
    if skipped := [case.name for case in cases if case.name not in ended]:
        print(
            f"The time ran out before {len(skipped)} cases, from {skipped[0]!r} on. Run this again for them."
        )
    return measured, [name for name, outcome in ended.items() if outcome["state"] == "failed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all"
    )
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="run the cases that have this in their name"
    )
    parser.add_argument("--again", action="store_true", help="run cases that are done too")
    parser.add_argument("--minutes", type=float, default=8, help="the time budget")
    parser.add_argument("--small", action="store_true", help="use the small size on a GPU too")
    parser.add_argument(
        "--out", type=Path, help="the file of outcomes; by default benchmarks/results/gpu.json"
    )
    parser.add_argument(
        "--report", action="store_true", help="run nothing, and make the tables from that file"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"There is no section {min(unknown)!r}. They are {', '.join(SECTIONS)}.")
    if options.report and not (options.out or FULL).exists():
        parser.error(f"There are no measurements in {options.out or FULL}.")
    measured, failed = (
        (json.loads((options.out or FULL).read_text()), []) if options.report else measure(options)
    )
    rows = Catalogue(measured["machine"], measured["small"]).rows()
    print(f"\n{tables.markdown(rows, measured)}\n")
    if tables.write_manual(rows, measured):
        print("These tables are now in docs/benchmarks.md.")
    sys.exit(f"Failed, with logs in the file of outcomes: {'; '.join(failed)}" if failed else None)


if __name__ == "__main__":
    main()
