"""A traced function without its numbers: a list of steps that compares by value.

Two traces that differ only in their data give equal programs, so they share whatever has been compiled.
A program can be batched but must not be differentiated, since custom derivative rules are left out of it.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxshade.fingerprint import digest
from jaxshade.pytree import is_float64_on
from jaxshade.tracing.callbacks import Callbacks, Routed
from jaxshade.tracing.internals import bind

# Primitives that only wrap a function, by the parameter that holds it.
_WRAPPERS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_NARROW = (np.float32, np.float16, jnp.bfloat16, np.complex64)
_MOST_UNROLLED = 1000
# XLA makes much faster code of these if it can see the number.
_SIMPLE_EXPONENTS = (-1, -0.5, 0.5, 1, 2, 3)
_FAST_WITH_A_KNOWN_INTEGER = ("div", "rem", "dynamic_slice", "dynamic_update_slice", "shift_")


@dataclasses.dataclass(frozen=True)
class Constant:
    """An operand that is passed in beside the program: a whole array, or one entry of it."""

    array: int
    entry: int | None = None


@dataclasses.dataclass(frozen=True)
class Literal:
    """An operand that is part of the program."""

    dtype: np.dtype
    bits: bytes


#: An integer numbers a program's inputs and then the outputs of its steps.
Operand = int | Constant | Literal


class Step(NamedTuple):
    operation: "Bind | Scan | While | Switch"
    operands: tuple[Operand, ...]
    #: The shape and dtype of each output.
    types: tuple[tuple[Any, Any], ...]


@dataclasses.dataclass(frozen=True)
class Program:
    steps: tuple[Step, ...]
    inputs: tuple[tuple[Any, Any], ...]
    outputs: tuple[Operand, ...]

    def __call__(self, constants: Sequence[Any], *inputs: Any) -> list[Array]:
        values = list(inputs)
        for operation, operands, _ in self.steps:
            values += operation(constants, *(read(operand, constants, values) for operand in operands))
        return [jnp.asarray(read(output, constants, values)) for output in self.outputs]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.inputs, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.steps, self.inputs, self.outputs)  # a hash holds only within one process

    @property
    def calls_python(self) -> bool:
        operations = (step.operation for step in self.all_steps())
        return any(isinstance(each, Bind) and each.primitive.name in _CALLBACKS for each in operations)

    @property
    def computes_in_float32(self) -> bool:
        """Whether it rounds to fewer than 64 bits something that depends on its last input."""
        depends = [False] * (len(self.inputs) - 1) + [True]
        for step in self.steps:
            is_reached = any(isinstance(operand, int) and depends[operand] for operand in step.operands)
            if is_reached and any(dtype in _NARROW for _, dtype in step.types):
                return True
            depends += [is_reached] * len(step.types)
        return False

    def all_steps(self) -> list[Step]:
        """The steps, with those inside loops and branches."""
        inner = [body for step in self.steps for body in step.operation.bodies]
        return [*self.steps, *(step for body in inner for step in body.all_steps())]

    @functools.cached_property
    def is_unrolled(self) -> bool:
        """Whether it, or a loop, branch or function within it, is one long stretch, as a Python loop leaves."""
        bodies = (body for step in self.steps for body in step.operation.bodies)
        return len(self.steps) > _MOST_UNROLLED or any(body.is_unrolled for body in bodies)

    def numbers(self, constants: Sequence[Any]) -> list[Any]:
        """The constants, literals and places of slices that may affect an output."""
        needed, found = dict.fromkeys(self.outputs), []
        end = len(self.inputs) + sum(len(step.types) for step in self.steps)
        for operation, operands, types in reversed(self.steps):
            end -= len(types)
            if any(end + output in needed for output in range(len(types))):
                needed |= dict.fromkeys(operands)
                found += [number for body in operation.bodies for number in body.numbers(constants)]
                if isinstance(operation, Bind) and operation.primitive.name == "slice":
                    found.append(operation.params["start_indices"])
        return found + [read(operand, constants, ()) for operand in needed if not isinstance(operand, int)]


def read(operand: Operand, constants: Sequence[Any], values: Sequence[Any]) -> Any:
    if isinstance(operand, int):
        return values[operand]
    if isinstance(operand, Literal):
        return np.frombuffer(operand.bits, operand.dtype)[0]
    array = constants[operand.array]
    return array if operand.entry is None else array[operand.entry]


@dataclasses.dataclass(frozen=True)
class Bind:
    """Any primitive, with its parameters as they are. `key` stands for them in comparisons."""

    primitive: core.Primitive
    key: Any
    params: dict[str, Any] = dataclasses.field(compare=False)

    bodies = ()

    def __call__(self, constants: Sequence[Any], *operands: Any) -> list[Array]:
        if isinstance(routed := self.params.get("callback"), Routed):
            return routed.bind(self.primitive, self.params, *operands)
        return bind(self.primitive, self.params, *operands)

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX knows a primitive by its identity, so a copy must find the same one again."""
        if _public_primitives().get(self.primitive.name) is not self.primitive:
            raise TypeError(f"A traced function that uses {self.primitive.name} cannot be copied or pickled.")
        return _bind_named, (self.primitive.name, self.params)


def _bind_named(name: str, params: dict[str, Any]) -> Bind:
    return Bind(_public_primitives()[name], _key(params), params)


@functools.cache
def _public_primitives() -> dict[str, core.Primitive]:
    members = [*vars(lax).values(), *vars(core.primitives).values()]
    return {member.name: member for member in members if isinstance(member, core.Primitive)}


@dataclasses.dataclass(frozen=True)
class Scan:
    bodies: tuple[Program]
    shared: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, constants: Sequence[Any], *operands: Any) -> list[Array]:
        shared, rest = operands[: self.shared], list(operands[self.shared :])

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.bodies[0](constants, *shared, *carry, *row)
            return outputs[: self.carried], outputs[self.carried :]

        start, rows = rest[: self.carried], rest[self.carried :]
        carry, stacked = lax.scan(step, start, rows, self.length, self.reverse, self.unroll)
        return [*carry, *stacked]


@dataclasses.dataclass(frozen=True)
class While:
    bodies: tuple[Program, Program]
    for_condition: int
    for_step: int

    def __call__(self, constants: Sequence[Any], *operands: Any) -> list[Array]:
        (condition, step), shared = self.bodies, self.for_condition + self.for_step
        return lax.while_loop(
            lambda carry: condition(constants, *operands[: self.for_condition], *carry)[0],
            lambda carry: step(constants, *operands[self.for_condition : shared], *carry),
            list(operands[shared:]),
        )


@dataclasses.dataclass(frozen=True)
class Switch:
    bodies: tuple[Program, ...]

    def __call__(self, constants: Sequence[Any], index: Array, *operands: Any) -> list[Array]:
        return lax.switch(index, [functools.partial(body, constants) for body in self.bodies], *operands)


class Splitter:
    """Takes the data out of a jaxpr.

    Args:
        callbacks: Where to put the Python functions that it calls, whose numbers the program then expects after
            its constants. With None they stay in the program.
    """

    def __init__(self, callbacks: Callbacks | None) -> None:
        self._callbacks = callbacks
        self._arrays: list[Any] = []
        self._places: dict[int, tuple[Constant, Any]] = {}
        # Numbers of one dtype travel in one vector, since a trace can have thousands.
        self._vectors: dict[np.dtype, int] = {}

    @property
    def constants(self) -> tuple[Any, ...]:
        return tuple(np.array(array) if isinstance(array, list) else array for array in self._arrays)

    def program(self, jaxpr: Any) -> Program:
        inputs = _types(_open(jaxpr).invars)
        steps: list[Step] = []
        outputs = self._inline(jaxpr, list(range(len(inputs))), steps, [len(inputs)])
        return Program(tuple(steps), inputs, tuple(map(self._operand, outputs)))

    def _inline(self, jaxpr: Any, inputs: list[Any], steps: list[Step], count: list[int]) -> list[Any]:
        """Add the steps of `jaxpr`. A NumPy scalar stands for a number whose use is not yet known."""
        constants = [self._array(value) for value in getattr(jaxpr, "consts", ())]
        jaxpr = _open(jaxpr)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def look_up(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return known[atom]
            value = np.asarray(atom.val, _types([atom])[0][1])
            return self._array(value) if value.ndim else value[()]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, list(map(look_up, equation.invars))
            if name in _WRAPPERS:
                outputs = self._inline(equation.params[_WRAPPERS[name]], operands, steps, count)
            elif name == "convert_element_type" and _only_fixes_the_type(operands[0], equation):
                outputs = [operands[0].astype(equation.params["new_dtype"])]
            else:
                steps.append(self._step(equation, operands))
                outputs = list(range(count[0], count[0] + len(equation.outvars)))
                count[0] += len(outputs)
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(look_up, jaxpr.outvars))

    def _step(self, equation: Any, operands: list[Any]) -> Step:
        name, params = equation.primitive.name, equation.params
        operation: Bind | Scan | While | Switch
        if name == "scan" and (counts := _scan_counts(params)):
            options = params["length"], params["reverse"], params["unroll"]
            operation = Scan((self.program(params["jaxpr"]),), *counts, *options)
        elif name == "while":
            bodies = self.program(params["cond_jaxpr"]), self.program(params["body_jaxpr"])
            operation = While(bodies, params["cond_nconsts"], params["body_nconsts"])
        elif name == "cond" and params.get("branches_platforms") is None:
            operation = Switch(tuple(map(self.program, params["branches"])))
        else:
            if name in _CALLBACKS and self._callbacks is not None:
                operands = [Constant(-1, self._callbacks.add(params["callback"])), *operands]
                dtypes = (
                    tuple(dtype for _, dtype in _types(side)) for side in (equation.invars, equation.outvars)
                )
                params = params | {"callback": Routed(is_float64_on(), *dtypes)}
            operation = Bind(equation.primitive, _key(params), params)
        placed = (
            Literal(operand.dtype, operand.tobytes())
            if _stays(name, place, operand)
            else self._operand(operand)
            for place, operand in enumerate(operands)
        )
        return Step(operation, tuple(placed), _types(equation.outvars))

    def _array(self, value: Any) -> Constant:
        if id(value) not in self._places:
            self._places[id(value)] = Constant(len(self._arrays)), value
            # A copy, since the user may write to the array while a program still reads it.
            self._arrays.append(value if isinstance(value, jax.Array) else np.array(value))
        return self._places[id(value)][0]

    def _operand(self, operand: Any) -> Operand:
        if not isinstance(operand, np.generic):
            return operand
        if operand.dtype not in self._vectors:
            self._vectors[operand.dtype] = len(self._arrays)
            self._arrays.append([])
        vector = self._arrays[self._vectors[operand.dtype]]
        vector.append(operand)
        return Constant(self._vectors[operand.dtype], len(vector) - 1)


def jaxprs_in(equation: Any) -> list[Any]:
    return [value for value in jax.tree.leaves(list(equation.params.values())) if hasattr(value, "eqns")]


def arrays_in(jaxpr: Any) -> Iterator[Any]:
    """The constants of a jaxpr and of all within it, which its text does not show."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in jaxprs_in(equation):
            yield from arrays_in(inner)


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _types(variables: Sequence[Any]) -> tuple[tuple[Any, Any], ...]:
    return tuple((getattr(v.aval, "shape", None), getattr(v.aval, "dtype", None)) for v in variables)


def _stays(name: str, place: int, operand: Any) -> bool:
    if not isinstance(operand, np.generic):
        return False
    if name == "pow":
        return place == 1 and operand in _SIMPLE_EXPONENTS
    return place > 0 and operand.dtype.kind in "iu" and name.startswith(_FAST_WITH_A_KNOWN_INTEGER)


def _only_fixes_the_type(operand: Any, equation: Any) -> bool:
    return isinstance(operand, np.generic) and operand.dtype == equation.params["new_dtype"]


def _scan_counts(params: dict[str, Any]) -> tuple[int, int] | None:
    """How many operands are shared and how many are carried, or None if this JAX tells it in a new way."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    try:
        shared, carried, _ = map(len, params["ft_in"].unpack())
    except (KeyError, AttributeError, TypeError, ValueError):
        return None
    return shared, carried


def _key(value: Any) -> Any:
    """What is equal for equal parameters. A jaxpr counts with its data, which then cannot be passed in."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        splitter = Splitter(None)
        return splitter.program(value), digest(*splitter.constants)
    if isinstance(value, float | np.floating):
        return repr(value)  # NaN is not equal to itself
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), *map(_key, value)
    return value


def draws_64_bits(program: Program) -> bool:
    """Whether it draws random numbers that, from the same key, are others while float64 is off."""
    operations = (step.operation for step in program.all_steps())
    return any(isinstance(each, Bind) and each.params.get("bit_width") == 64 for each in operations)
