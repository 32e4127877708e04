"""What is measured, in order of value."""

import dataclasses
import itertools

from scheduler import Case

from jaxshade.algorithms.registry import FACTORIES

SECTIONS = "right", "fast", "fits", "choices"
CHOICES = {"stages": 1, "burst": 1, "graphs": True, "deterministic": False}
NAMES = {"jso": "jSO", "auto": "`auto`", "shade-ils": "SHADE-ILS"}

_ON_CPU = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
# What CUDA and its libraries take in each process.
_CONTEXT_BYTES = 1 << 30
_STUDY_BYTES = 6 << 30


@dataclasses.dataclass(frozen=True)
class Row:
    """A row of a section's table: its case, and by name those that stand beside it."""

    section: str
    label: str
    case: Case
    beside: dict = dataclasses.field(default_factory=dict)

    @property
    def cases(self):
        return [self.case, *self.beside.values()]


class Catalogue:
    """The rows for one machine. A `small` one only shows that all kinds of case work."""

    def __init__(self, machine, small):
        self._machine, self._small = machine, small
        self._plan = {"kind": "gpu"} if machine["platform"] == "cpu" else {}

    def rows(self):
        """Each once, at its first place."""
        rows = {}
        for row in self._few() if self._small else self._all():
            rows.setdefault((row.section, row.case.name), row)
        return list(rows.values())

    def _all(self):
        # These two compile for longest, so they begin at once.
        yield self._study(dim=30, runs=51)
        yield self._published(dim=30, runs=51)
        for algorithm, runs in ("jso", 51), ("jso", 2048), ("auto", 256):
            yield self._fast(algorithm, 30, runs)
        yield self._fits("SPOTS", "Gaussian spots", 1_000_000)
        yield self._fits("SHOULDERS", "three overlapping peaks", 10_000)
        yield self._resumed(dim=10, runs=51)
        yield self._too_large("many runs", 1 << 30, dim=30, runs=16_384, max_evals=3000)
        hungry = {"objective": "running_sums", "samples": 16_384}
        yield self._too_large("a large objective", 1 << 30, dim=20, runs=51, max_evals=1000, **hungry)
        for dtype, algorithm in itertools.product(("float64", "float32"), NAMES):
            yield self._right(algorithm, dtype, dim=10, runs=51)
        for algorithm, runs in ("jso", 51), ("auto", 256):
            yield from self._choices(algorithm, 30, runs)
        for algorithm, runs in ("jso", 1), ("auto", 1), ("auto", 51), ("shade-ils", 51):
            yield self._fast(algorithm, 30, runs)
        yield self._fast("jso", 10, 51, objective="fit", samples=1000)
        others = [name for name in (*FACTORIES, "lshade-pwi") if name not in NAMES]
        for dtype, algorithm in itertools.product(("float64", "float32"), others):
            yield self._right(algorithm, dtype, dim=10, runs=51)
        for algorithm, dim, runs in itertools.product(NAMES, (30, 10, 100), (51, 1, 2048)):
            yield self._fast(algorithm, dim, runs)
        for runs in 51, 2048:
            yield self._fast("jso", 30, runs, dtype="float32")
        for algorithm, runs in ("jso", 2048), ("jso", 1), ("shade-ils", 51):
            yield from self._choices(algorithm, 30, runs)

    def _few(self):
        yield self._study(dim=10, runs=2, functions=[1, 5], max_evals=1000)
        yield self._published(dim=10, runs=5, functions=[5])
        yield self._fast("jso", 4, 2, max_evals=4000)
        yield self._fits("SPOTS", "Gaussian spots", 300)
        yield self._resumed(algorithm="de", dim=4, runs=2, max_evals=8000)
        hungry = {"objective": "running_sums", "samples": 2000}
        yield self._too_large("a large objective", 32 << 20, dim=4, runs=64, max_evals=100, **hungry)
        yield self._right("de", "float32", dim=4, runs=2, max_evals=8000)
        yield from self._choices("jso", 4, 2, max_evals=4000)

    def _on_device(self, name, function, settings, plan=(), **options):
        """Memory is reckoned as a dozen arrays of a population that has 18 members for each variable."""
        needs = 12 * _population_bytes(18 * settings["dim"], **settings)
        settings = settings | {"plan": self._plan | dict(plan)}
        return Case(name, function, settings, **{"memory": _CONTEXT_BYTES + needs} | options)

    def _right(self, algorithm, dtype, **settings):
        settings |= {"algorithm": algorithm, "dtype": dtype}
        case = self._on_device(f"right {algorithm} {dtype}", "right.algorithm", settings)
        return Row("right", f"`{algorithm}` in {dtype}", case)

    def _published(self, **settings):
        case = self._on_device(
            "published table", "right.published_table", settings, memory=_STUDY_BYTES, preparation=400
        )
        return Row("right", "a published table", case)

    def _resumed(self, **settings):
        case = self._on_device("resumed", "right.killed_and_resumed", settings, memory=3 * _CONTEXT_BYTES)
        return Row("right", "a killed run", case)

    def _too_large(self, label, limit, **settings):
        """On a GPU the allocator enforces the limit. On a CPU the library is only told of it, as by a batch job."""
        machine = self._machine
        environment = (
            {"SLURM_MEM_PER_NODE": str(limit >> 20)}
            if machine["platform"] == "cpu"
            else {"XLA_CLIENT_MEM_FRACTION": f"{0.75 * limit / machine['memory']:.4f}"}
        )
        members = 10 * settings["dim"]
        least = settings["runs"] * members * settings.get("samples", settings["dim"]) * 8
        case = self._on_device(
            f"memory for {label}",
            "right.larger_than_memory",
            settings | {"least_bytes": least},
            environment=environment,
            memory=_CONTEXT_BYTES + limit,
        )
        return Row("right", f"too little memory for {label}", case)

    def _study(self, **settings):
        limits = {"preparation": 400, "turn": 60}
        case = self._on_device("study", "fast.whole_study", settings, memory=_STUDY_BYTES, **limits)
        fewer = settings | {"runs": min(settings["runs"], self._machine["cores"]), "plan": {}}
        on_cpu = Case("study on the CPU", "fast.whole_study", fewer, _ON_CPU, **limits)
        return Row("fast", "jSO on all of CEC2017" if not self._small else "a study", case, {"cpu": on_cpu})

    def _fast(self, algorithm, dim, runs, **more):
        settings = {"algorithm": algorithm, "dim": dim, "runs": runs} | more
        case = self._on_device(_name(**settings), "fast.minimize", settings)
        # Beyond a few runs for each core, a CPU's rate no longer grows.
        fewer = settings | {"runs": min(runs, (16 if dim <= 30 else 4) * self._machine["cores"])}
        peer = settings | {"algorithm": "plain DE"}
        beside = {
            "cpu": Case(f"{_name(**fewer)} on the CPU", "fast.minimize", fewer, _ON_CPU),
            "plain": self._on_device(_name(**peer), "fast.plain_de", peer),
        }
        label = (
            NAMES[algorithm] + " on a costly fit" * ("objective" in more) + " in float32" * ("dtype" in more)
        )
        return Row("fast", label, case, beside)

    def _fits(self, problem, label, count):
        name, settings = f"fits {problem} {count}", {"problem": problem, "count": count}
        case = Case(name, "fast.many_fits", settings | {"plan": self._plan}, memory=_STUDY_BYTES)
        on_cpu = Case(f"{name} on the CPU", "fast.many_fits", settings | {"plan": {}}, _ON_CPU)
        return Row("fits", f"{count:,} × {label}", case, {"cpu": on_cpu})

    def _choices(self, algorithm, dim, runs, **more):
        default = self._fast(algorithm, dim, runs, **more).case
        for field, value in CHOICES.items():
            name = f"{default.name} {field}={value}"
            case = self._on_device(name, default.function, default.settings, {field: value})
            yield Row("choices", f"{NAMES[algorithm]} with `{field}={value}`", case, {"default": default})


def _population_bytes(members, dim, runs, samples=0, **_):
    return 8 * runs * members * (dim + samples)


def _name(algorithm, dim, runs, dtype="float64", objective="rastrigin", **_):
    return f"{algorithm} {objective} D={dim} runs={runs} {dtype}"
