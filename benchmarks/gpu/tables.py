"""The measurements as Markdown."""

import timing

from jaxshade.names import counted

# A generation of DE must read a member and three others, and write the survivor.
_ROWS_MOVED = 5
_MISSING = "not timed"


def rate(outcome):
    """In millions of evaluations a second, or None."""
    return outcome["evaluations"] / outcome["seconds"] / 1e6 if "seconds" in outcome else None


def _number(value):
    return _MISSING if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _seconds(outcome):
    if "share" in outcome:
        return f"{outcome['share']:.1%} done in {outcome['seconds']:.1f}"
    return "failed" if outcome.get("state") == "failed" else _number(outcome.get("seconds"))


def _ratio(outcome, other):
    return _number(rate(outcome) / rate(other)) if rate(outcome) and rate(other) else ""


def _size(row):
    return row.case.settings["dim"], row.case.settings["runs"]


def _right(rows, found, _):
    """Algorithms that are right share one line."""
    right = [
        row for row in rows if row.case.function == "right.algorithm" and found(row.case)["state"] == "done"
    ]
    lines = [
        [
            row.label,
            "right" if found(row.case)["state"] == "done" else "**failed**",
            _line(found(row.case)["note"]),
        ]
        for row in rows
        if row not in right
    ]
    if right:
        labels = ", ".join(row.label for row in right)
        lines.insert(0, ["`fun` against NumPy at `x`", "right", labels])
    return timing.markdown(["check", "outcome", "details"], lines)


def _line(text):
    return " ".join(text.replace("|", "/").split())[:300]


def _fast(rows, found, machine):
    def cells(row):
        outcome, settings, cpu = found(row.case), row.case.settings, row.beside["cpu"]
        fewer = cpu.settings["runs"] != settings["runs"] and rate(found(cpu))
        floor = ""
        if settings.get("algorithm", "jso") == "jso" and "first" in outcome:
            row_bytes = settings["dim"] * (4 if settings.get("dtype") == "float32" else 8)
            floor = _number(outcome["evaluations"] * _ROWS_MOVED * row_bytes / machine["bandwidth"])
        return [
            row.label,
            *(f"{number:,}" for number in _size(row)),
            _number(outcome.get("first")),
            _seconds(outcome),
            floor,
            _number(rate(outcome)),
            _number(rate(found(cpu))) + (f" ({counted(cpu.settings['runs'], 'run')})" if fewer else ""),
            _ratio(outcome, found(cpu)),
            _number(rate(found(row.beside["plain"]))) if "plain" in row.beside else "",
        ]

    header = ["call", "D", "runs", "first call, s", "later calls, s", "floor, s", "rate", "the CPU's rate"]
    table = timing.markdown(
        [*header, "speed over the CPU's", "plain DE's rate"],
        map(cells, sorted(rows, key=lambda row: (row.label, _size(row)))),
    )
    return (
        "A rate is in millions of evaluations a second. Unless stated, the objective is rotated Rastrigin in float64. "
        "A first call is its compilation, beside other processes, and one whole call. The floor is computed: the time "
        f"to move {_ROWS_MOVED} rows for each evaluation at the {machine['bandwidth'] / 1e9:,.0f} GB/s that a copy "
        f"reached. Plain DE is a few lines of JAX on the same device.\n\n{table}"
    )


def _fits(rows, found, _):
    def cells(row):
        outcome, cpu = found(row.case), found(row.beside["cpu"])
        rates = (_number(rate(each) and 1e6 * rate(each)) for each in (outcome, cpu))
        return [row.label, _number(outcome.get("first")), _seconds(outcome), *rates, _ratio(outcome, cpu)]

    header = [
        "`fit_many`",
        "first call, s",
        "later calls, s",
        "fits a second",
        "the CPU's",
        "speed over the CPU's",
    ]
    return timing.markdown(header, map(cells, rows))


def _choices(rows, found, _):
    def cells(row):
        outcome, default = found(row.case), found(row.beside["default"])
        bits = (
            "" if not ("bits" in outcome and "bits" in default) else _bits(outcome["bits"], default["bits"])
        )
        times = _number(outcome.get("first")), _seconds(outcome), _seconds(default)
        return [row.label, *_size(row), *times, _ratio(outcome, default), bits]

    header = ["plan", "D", "runs", "first call, s", "later calls, s", "the default's, s"]
    return timing.markdown([*header, "speed over the default's", "bits"], map(cells, rows))


def _bits(own, default):
    return "vary between calls" if len(own) > 1 else "the default's" if own == default else "differ"


def markdown(rows, measured):
    """A table for each section of which something has been measured."""
    machine, outcomes = measured["machine"], measured["outcomes"]
    tried = [row for row in rows if row.case.name in outcomes]
    device = f"{machine['cards']} × " * (machine["cards"] > 1) + machine["card"]
    parts = [f"**Measured on {device}.** The machine: {machine['description']}."]
    if measured["small"]:
        parts.append("This is the small size, which only shows that the cases work.")
    for section, table in {"right": _right, "fast": _fast, "fits": _fits, "choices": _choices}.items():
        if own := [row for row in tried if row.section == section]:
            parts.append(table(own, lambda case: outcomes.get(case.name, {}), machine))
    if len(tried) < len(rows):
        parts.append(f"{len(rows) - len(tried)} of the {len(rows)} checks and timings have not been made.")
    return "\n\n".join(parts)


def write_manual(rows, measured):
    """Say whether it was written, which takes timings of a GPU at the full size."""
    on_gpu = measured["machine"]["platform"] == "gpu" and not measured["small"]
    if is_timed := on_gpu and any(rate(measured["outcomes"].get(row.case.name, {})) for row in rows):
        timing.write_into(timing.PAGE, "gpu_times", markdown(rows, measured))
    return is_timed
