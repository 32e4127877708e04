"""Time jaxshade beside other libraries on this machine's device, and rewrite the tables and the plot.

    make benchmark

Nothing else should run meanwhile. Name parts to run only those.
"""

import argparse
import os

import cec2017
import one_call
import scaling
import throughput
import timing


def measure_compiled():
    for dim, runs in ((10, 16), (30, 6), (100, 2)):
        cec2017.measure("lshade", dim, runs=runs, on_cores=int(hasattr(os, "sched_setaffinity")))


def measure_cold():
    cec2017.measure_cold("jso", 10)


#: By the name of its stored figures: how a part is measured, and its table.
PARTS = {
    "one_call": (one_call.measure, one_call.table),
    "throughput": (throughput.measure, throughput.table),
    "scaling": (scaling.measure, scaling.table),
    "cec2017_compiled": (measure_compiled, cec2017.compiled_table),
    "cec2017_cold": (measure_cold, cec2017.cold_table),
}


def write(parts=PARTS):
    texts = {part: PARTS[part][1]() for part in parts}
    for part, text in texts.items():
        timing.write_table(part, text)
    if "throughput" in parts:
        throughput.plot(timing.DOCS / "pictures" / "throughput.png")
    timing.write_machines()
    return "\n\n".join(texts.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    for part in options.parts or PARTS:
        PARTS[part][0]()
        print(f"\n{write([part])}", flush=True)
