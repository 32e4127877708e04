"""Run the whole comparison on this machine's device, and write its tables and plot into the docs.

    make benchmark

It takes about half an hour on two cores, and nothing else should run meanwhile. Name parts to run only those;
`--write-only` rewrites the docs from the figures stored in benchmarks/results/.
"""

import argparse
import os

import cec2017
import one_call
import practical
import scaling
import throughput
import timing
import workers


def measure_compiled():
    for dim, runs in ((10, 16), (30, 6), (100, 2)):
        cec2017.measure("lshade", dim, runs=runs, on_cores=int(hasattr(os, "sched_setaffinity")))


def measure_cold():
    cec2017.measure_cold("jso", 10)


#: By the name of its stored figures: how a part is measured, its table, and the page that shows it.
PARTS = {
    "one_call": (one_call.measure, one_call.table, "performance.md"),
    "workers": (workers.measure, workers.table, "performance.md"),
    "throughput": (throughput.measure, throughput.table, "performance.md"),
    "scaling": (scaling.measure, scaling.table, "performance.md"),
    "cec2017_compiled": (measure_compiled, cec2017.compiled_table, "performance.md"),
    "cec2017_cold": (measure_cold, cec2017.cold_table, "performance.md"),
    "practical": (practical.measure, practical.table, "scipy.md"),
}


def write(part):
    _, table, page = PARTS[part]
    timing.write_into(page, part, text := table())
    beside = [name for name, (*_, other) in PARTS.items() if other == page]
    timing.write_machines(page, *beside, *["drop_in"] * (page == "scipy.md"))
    if part == "throughput":
        throughput.plot(timing.DOCS / "pictures" / "throughput.png")
    print(f"\n{text}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--write-only", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    for part in options.parts or PARTS:
        if not options.write_only:
            PARTS[part][0]()
        write(part)
