"""Reads the schedule of XLA's GPU runtime from a dump: what a step launches, and when it waits for the host.

The runtime executes a tree of *thunks*. Outside a CUDA graph, the host reads a flag from the device at each
conditional, and at each turn of a loop whose length XLA does not know. Those are the waits.
"""

import dataclasses
import math
import re

#: The name of the scope in which the objective is traced, by which a step is known.
OBJECTIVE = "checked_objective"

_PARTS = re.compile(r"^( *)(?:(\d+): k(\w+)|(condition|body|\w*branch\w*):)", re.MULTILINE)
_NAME = re.compile(r'profile_annotation: "([^"]*)"\s+thunk_id: (\d+)')
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*)$", re.MULTILINE)
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
# Constants and their broadcasts are shared with other code, and would carry the scope's name there.
_IN_OBJECTIVE = re.compile(rf' (?:dot|reduce|cosine|custom-call)\(.*op_name="[^"]*{OBJECTIVE}([^"]*)"')
_LEAVES_THE_DEVICE = re.compile(r'custom_call_target="[^"]*callback|\b(?:infeed|outfeed|send|recv)\(')
_CONTROL = "While", "Conditional", "CommandBuffer", "Sequential"


@dataclasses.dataclass(eq=False)
class Thunk:
    """`parts` has a loop's condition and body, a conditional's branches, or a graph's nodes."""

    kind: str
    instruction: str = ""
    parent: "Thunk | None" = None
    parts: list = dataclasses.field(default_factory=list)

    @property
    def trips(self):
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.instruction)
        return int(found[1]) if found else None

    @property
    def ancestors(self):
        """From the nearest one outwards."""
        return [] if self.parent is None else [self.parent, *self.parent.ancestors]

    @property
    def graph(self):
        return next((outer for outer in self.ancestors if outer.kind == "CommandBuffer"), None)

    def within(self):
        """All that runs as part of it. The host skips the condition of a loop whose length it knows."""
        for part in self.parts[1:] if self.trips and not self.graph else self.parts:
            for thunk in part:
                yield thunk
                yield from thunk.within()

    @property
    def waits(self):
        """The least for one execution: a loop of unknown length may make no turn."""
        if self.kind == "CommandBuffer" or not self.parts:
            return 0
        each = [sum(thunk.waits for thunk in part) for part in self.parts]
        if self.kind == "While":
            return self.trips * each[1] if self.trips else 1 + each[0]
        return (self.kind == "Conditional") + min(each)


@dataclasses.dataclass(frozen=True)
class Step:
    """A loop's body that evaluates the objective. Inner loops and branches count each of their kernels once."""

    kernels: int
    waits: float


class Schedule:
    def __init__(self, sequence, metadata, hlo):
        self.callbacks = len(_LEAVES_THE_DEVICE.findall(hlo))
        self._computations = dict(_COMPUTATION.findall(hlo))
        instructions = dict(_INSTRUCTION.findall(hlo))
        named = {int(number): instructions.get(name, "") for name, number in _NAME.findall(metadata)}
        self.thunks = list(_parse(sequence, named).within())

    @classmethod
    def from_dump(cls, folder):
        """The folder that `xla_dump_to` has named for one program."""
        endings = "thunk_sequence_after_thunk_passes", "thunk_metadata", "gpu_after_optimizations"
        return cls(*(next(folder.glob(f"*{ending}.txt")).read_text() for ending in endings))

    @property
    def host_loops(self):
        """Those of unknown length."""
        return sum(thunk.trips is None for thunk in self._on_host("While"))

    @property
    def host_conditionals(self):
        return len(self._on_host("Conditional"))

    @property
    def graphs(self):
        return len(self._on_host("CommandBuffer"))

    @property
    def is_one_graph(self):
        """Whether one graph holds every loop."""
        graphs = {thunk.graph for thunk in self.thunks if thunk.kind == "While"}
        return len(graphs) == 1 and None not in graphs

    @property
    def library_calls(self):
        """Their own kernels and waits cannot be seen."""
        text = "".join(thunk.instruction for thunk in self.thunks)
        return sorted(set(re.findall(r'custom_call_target="([^"]*)"', text)))

    @property
    def steps(self):
        loops = dict.fromkeys(filter(None, map(self._step_of, self.thunks)))
        return [
            Step(sum(thunk.kind not in _CONTROL for thunk in loop.within()), _waits_per_turn(loop))
            for loop in loops
        ]

    def _on_host(self, kind):
        return [thunk for thunk in self.thunks if thunk.kind == kind and not thunk.graph]

    def _step_of(self, thunk):
        """For a kernel of the objective, the nearest loop that is not the objective's own."""
        fused = re.search(r" fusion\(.*calls=%([\w.-]+)", thunk.instruction)
        found = _IN_OBJECTIVE.search(self._computations[fused[1]] if fused else thunk.instruction)
        loops = [outer for outer in thunk.ancestors if outer.kind == "While"]
        return found and next(iter(loops[found[1].count("while/") :]), None)


def _waits_per_turn(loop):
    """All waits in one turn of the nearest loop that the host tests, shared among the steps in that turn."""
    loops = [outer for outer in (loop, *loop.ancestors) if outer.kind == "While"]
    tested = next((outer for outer in loops if outer.trips is None), loops[-1])
    if tested.graph:
        return 0
    waits = (tested.trips is None) + sum(thunk.waits for part in tested.parts for thunk in part)
    return waits / math.prod(inner.trips for inner in loops[: loops.index(tested)])


def _parse(sequence, instructions):
    """Thunks nest by their indentation. Labels do too, but for `condition`, which has none and follows its loop."""
    root = Thunk("Sequential")
    open_thunks = [(-1, root)]
    for indent, number, kind, label in _PARTS.findall(sequence):
        while label != "condition" and open_thunks[-1][0] >= len(indent):
            open_thunks.pop()
        parent = open_thunks[-1][1]
        if label or not parent.parts:
            parent.parts.append([])
        if not label:
            parent.parts[-1].append(thunk := Thunk(kind, instructions.get(int(number), ""), parent))
            open_thunks.append((len(indent), thunk))
    return root
