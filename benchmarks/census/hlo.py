"""Reads a program that XLA has compiled for a GPU, and adds up its launches, its waits and the bytes that it moves."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) \(.*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_INSTRUCTION = re.compile(r"^\s*(ROOT )?%([\w.\-]+) = (\(.*?\)|\S+) ([\w\-]+)\(([^)]*)\)(.*)$", re.MULTILINE)
_ARRAY = re.compile(r"(pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.\-]+)")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "add-dependency"}
_READS_PART = {"slice", "dynamic-slice", "gather"}
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": 2}
"""Operations that change their first operand in place, and which operand holds the new entries."""


class Instruction(NamedTuple):
    name: str
    bytes: int
    operation: str
    operands: list[str]
    attributes: str

    def called(self, key: str) -> str:
        return re.search(rf"{key}=%([\w.\-]+)", self.attributes)[1]


class Cost(NamedTuple):
    """Kernel launches and copies, waits of the host for the device, and bytes read from and written to its memory."""

    launches: float = 0
    waits: float = 0
    bytes: float = 0

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(*(own + times * more for own, more in zip(self, other, strict=True)))


class Loop(NamedTuple):
    """`turns` is None if the host must read the condition at each turn. `own` is one turn, inner loops aside."""

    depth: int
    turns: int | None
    own: Cost
    innermost: bool


class Program:
    """The text of a compiled program."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, Instruction]] = {}
        self._roots: dict[str, str] = {}
        for entry, name, body in _COMPUTATION.findall(text):
            self._computations[name] = {}
            for root, own, shape, operation, operands, attributes in _INSTRUCTION.findall(body):
                found = Instruction(own, _bytes_of(shape), operation, _NAME.findall(operands), attributes)
                self._computations[name][own] = found
                if root:
                    self._roots[name] = own
            if entry:
                self._entry = name

    def cost(self, open_turns: float, computation: str | None = None, inner_turns: float = 0) -> Cost:
        """The whole run. A branch costs as its dearest arm.

        Each loop of unknown length takes `open_turns` turns, and each such loop inside one takes `inner_turns`.
        """
        computation = computation or self._entry
        total = self._own(computation)
        for instruction in self._computations[computation].values():
            arms = [self.cost(open_turns, arm, inner_turns) for arm in self._arms(instruction)]
            total = total.plus(max(arms, default=Cost()))
            if instruction.operation == "while":
                turns = _turns(instruction)
                body = self.cost(inner_turns if turns is None else open_turns, instruction.called("body"), inner_turns)
                total = total.plus(body, open_turns if turns is None else turns)
                if turns is None:
                    total = total.plus(self._own(instruction.called("condition")).plus(Cost(waits=1)), open_turns + 1)
        return total

    def loops(self, computation: str | None = None, depth: int = 1) -> Iterator[Loop]:
        """Every loop, outermost first."""
        for instruction in self._computations[computation or self._entry].values():
            for arm in self._arms(instruction):
                yield from self.loops(arm, depth)
            if instruction.operation == "while":
                body = instruction.called("body")
                inner = list(self.loops(body, depth + 1))
                own = self._own(body) if inner else self.cost(0, body)
                yield Loop(depth, _turns(instruction), own, not inner)
                yield from inner

    def _arms(self, instruction: Instruction) -> list[str]:
        if instruction.operation not in ("call", "conditional"):
            return []
        return [name for name in _NAME.findall(instruction.attributes) if name in self._computations]

    def _own(self, computation: str) -> Cost:
        instructions = self._computations[computation]
        total = Cost()
        for instruction in instructions.values():
            operation = instruction.operation
            if operation == "conditional":
                total = total.plus(Cost(waits=1))
            elif operation == "fusion":
                total = total.plus(Cost(launches=1, bytes=self._fused_bytes(instruction.called("calls"))))
            elif operation not in (*_NO_KERNEL, "while", "call") and not operation.endswith("-done"):
                read = sum(instructions[name].bytes for name in instruction.operands)
                total = total.plus(Cost(launches=1, bytes=read + instruction.bytes))
        return total

    def _fused_bytes(self, computation: str) -> int:
        """A kernel reads each input and writes each output once: only in part if it slices or updates the array."""
        instructions = self._computations[computation]

        def origin(name: str) -> Instruction:
            found = instructions[name]
            return origin(found.operands[0]) if found.operation == "bitcast" else found

        read = {name: 0 for name, own in instructions.items() if own.operation == "parameter"}
        for user in instructions.values():
            for place, source in enumerate(map(origin, user.operands) if user.operation != "bitcast" else ()):
                if source.name in read and not (place == 0 and user.operation in _UPDATE_OPERAND):
                    part = user.bytes if place == 0 and user.operation in _READS_PART else source.bytes
                    read[source.name] = min(source.bytes, read[source.name] + part)
        root = origin(self._roots[computation])
        outputs = map(origin, root.operands) if root.operation == "tuple" else [root]
        written = (
            instructions[out.operands[_UPDATE_OPERAND[out.operation]]] if out.operation in _UPDATE_OPERAND else out
            for out in outputs
        )
        return sum(read.values()) + sum(out.bytes for out in written)


def _turns(loop: Instruction) -> int | None:
    found = re.search(r'known_trip_count":\{"n":"(\d+)', loop.attributes)
    return int(found[1]) if found else None


def _bytes_of(shape: str) -> int:
    arrays = _ARRAY.findall(shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(",")))) for _, bits, sizes in arrays)
