"""Count the launches of a solver's step in a program that was compiled for a GPU.

Each fusion, library call and copy is a launch. The body of a loop of fixed length counts once for
each iteration, and that of any other loop once. A conditional counts at its costlier branch.
"""

import re
from typing import NamedTuple

_HEADER = re.compile(r"^(?:ENTRY )?%(\S+) .*\{$")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z\-]*)\(")
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|\w+_computation)=%([\w.\-]+)")
_BRANCHES = re.compile(r"branch_computations=\{(.*?)\}")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_STEPS = re.compile(r'op_name="[^"]*\bsteps\)*/while"')
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "add-dependency"}


class Instruction(NamedTuple):
    operation: str
    line: str

    @property
    def called(self) -> list[str]:
        listed = "".join(_BRANCHES.findall(self.line))
        return _CALLED.findall(self.line) + re.findall(r"%([\w.\-]+)", listed)


Program = dict[str, list[Instruction]]


def parsed(hlo: str) -> Program:
    """Return the instructions of each computation in an HLO text, by the computation's name."""
    program: Program = {}
    for line in hlo.splitlines():
        if header := _HEADER.match(line):
            current = program[header[1]] = []
        elif instruction := _INSTRUCTION.match(line):
            current.append(Instruction(instruction[1], line))
    return program


def count(program: Program, instruction: Instruction) -> int:
    """Count the launches of an instruction, including those of the computations that it calls."""
    operation = instruction.operation
    if operation not in ("while", "conditional", "call"):
        return int(operation not in _FREE and not operation.endswith("-done"))
    parts = [sum(count(program, i) for i in program[name]) for name in instruction.called]
    if trips := _TRIPS.search(instruction.line):  # The host counts, and skips the condition.
        body = re.findall(r"body=%([\w.\-]+)", instruction.line)[0]
        return int(trips[1]) * parts[instruction.called.index(body)]
    return max(parts) if operation == "conditional" else sum(parts)


def of_a_step(hlo: str) -> int:
    """Count the launches in one iteration of the driver's inner loop, the costliest if several."""
    program = parsed(hlo)
    loops = [i for body in program.values() for i in body if i.operation == "while"]
    return max(count(program, loop) for loop in loops if _STEPS.search(loop.line))
