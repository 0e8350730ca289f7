"""MATPOWER case files, read and never executed.

Only numbers, matrices and the arithmetic with which cases convert their units are understood. Any other
statement could change the network, so it is refused.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from drivers.files.feeder_format import refuse_loops
from drivers.series import Array

_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS"
_COLUMNS = {"bus": _BUS.split(), "branch": _BRANCH.split(), "gen": _GEN.split()}
_SLACK, _ISOLATED = 3, 4
_MAX_STATEMENTS, _MAX_EXPRESSION = 500, 300

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos}
_HARMLESS = re.compile(
    r"function\b.*|end|return|define_constants|\[[\w\s,~]*\]\s*=\s*idx_(bus|brch|gen|cost)"
    r"|mpc\.(version|gencost|areas|bus_name|gentype|genfuel)\b.*",
    re.DOTALL,
)
_PIECE = re.compile(r"'[^'\n]*'|[%#][^\n]*|\.\.\.[^\n]*\n?|[\[\]{}();\n]|[^'%#.\[\]{}();\n]+|.")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line that it starts on."""
    line = start = 1
    depth = commented = 0
    pieces: list[str] = []
    for found in _PIECE.finditer(text + "\n"):
        piece = found[0]
        if piece.rstrip() in ("%{", "%}"):
            commented = max(commented + (1 if "{" in piece else -1), 0)
        elif commented or piece[0] in "%#":
            pass
        elif piece in ";\n" and not depth:
            if pieces:
                yield start, "".join(pieces).strip()
            pieces = []
        elif pieces or piece.strip():
            start = start if pieces else line
            depth += (piece in "[{(") - (piece in "]})")
            pieces.append(" " if piece.startswith("...") else piece)
        line += piece.count("\n")
    if pieces:
        raise ValueError(f"line {start}: a bracket is never closed; the file may be cut short")


class _Workspace:
    def __init__(self) -> None:
        self.values: dict[str, Any] = {
            name: np.float64(number) for names in _COLUMNS.values() for number, name in enumerate(names, 1)
        }

    def run(self, statement: str) -> None:
        if _HARMLESS.fullmatch(statement):
            return
        target, _, source = (part.strip() for part in statement.partition("="))
        if re.fullmatch(r"mpc\.(bus|branch|gen)", target) and source[:1] + source[-1:] == "[]":
            self.values[target] = self._matrix(target, source[1:-1])
        elif re.fullmatch(r"mpc\.baseMVA|[A-Za-z]\w*", target):
            self.values[target] = self._number(source)
        elif target.startswith("mpc.") and isinstance(place := _parse(target), ast.Call):
            matrix, cells = self._cells(place)
            matrix[cells] = self._evaluate(_parse(source))
        else:
            raise SyntaxError

    def _matrix(self, name: str, body: str) -> Array:
        rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
        width = len(_COLUMNS[name.removeprefix("mpc.")])
        matrix = np.empty((len(rows), max(width, len(rows[0]) if rows else 0)))
        for index, cells in enumerate(rows):
            if len(cells) != matrix.shape[1]:
                raise ValueError(f"{name}, row {index + 1}: has {len(cells)} columns, not {matrix.shape[1]}")
            try:
                matrix[index] = [self._number(cell) for cell in cells]
            except (SyntaxError, LookupError, TypeError):
                raise ValueError(f"{name}, row {index + 1}: holds something that is not a number") from None
        return matrix

    def _number(self, text: str) -> np.float64:
        try:
            return np.float64(text)
        except ValueError:
            return np.float64(np.asarray(self._evaluate(_parse(text))).item())

    def _cells(self, call: ast.Call) -> tuple[Array, Any]:
        def positions(node: ast.expr, count: int) -> list[int]:
            if isinstance(node, ast.Constant) and node.value is ...:
                return list(range(count))
            numbers = [
                float(self._evaluate(one)) for one in (node.elts if isinstance(node, ast.List) else [node])
            ]
            if not all(number.is_integer() and 1 <= number <= count for number in numbers):
                raise IndexError
            return [int(number) - 1 for number in numbers]

        matrix = self.values[ast.unparse(call.func)]
        if np.ndim(matrix) != 2 or len(call.args) != 2:
            raise SyntaxError
        return matrix, np.ix_(*map(positions, call.args, matrix.shape))

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name() | ast.Attribute():
                return self.values[ast.unparse(node)]
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self._evaluate(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](self._evaluate(left), self._evaluate(right))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _FUNCTIONS[name](self._evaluate(argument))
            case ast.Call():
                matrix, cells = self._cells(node)
                return matrix[cells]
        raise SyntaxError


def _parse(expression: str) -> ast.expr:
    """Respell MATLAB arithmetic as Python's, to borrow its parser. Nothing is compiled."""
    if len(expression) > _MAX_EXPRESSION:
        raise SyntaxError
    expression = re.sub(
        r"\[([^\]]*)\]", lambda cells: f"[{','.join(cells[1].replace(',', ' ').split())}]", expression
    )
    expression = re.sub(r"\.([*/^])", r"\1", expression).replace("^", "**").replace(":", "...")
    return ast.parse(expression, mode="eval").body


def _tables(
    text: str,
) -> tuple[float, list[dict[str, float]], list[dict[str, float]], list[dict[str, float]]]:
    workspace = _Workspace()
    for count, (line, statement) in enumerate(_statements(text)):
        if count == _MAX_STATEMENTS:
            raise ValueError(f"line {line}: more than the limit of {_MAX_STATEMENTS} statements")
        try:
            with np.errstate(all="ignore"):
                workspace.run(statement)
        except (SyntaxError, LookupError, TypeError, RecursionError):
            raise ValueError(
                f"line {line}: {statement[:60]!r} is not data or a unit conversion, and is never executed"
            ) from None
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
    for name in ("baseMVA", *_COLUMNS):
        if f"mpc.{name}" not in workspace.values:
            raise ValueError(f"mpc.{name} is missing; a version 2 MATPOWER case is expected")
    buses, branches, generators = (
        [dict(zip(names, row, strict=False)) for row in workspace.values[f"mpc.{table}"].tolist()]
        for table, names in _COLUMNS.items()
    )
    return float(workspace.values["mpc.baseMVA"]), buses, branches, generators


def _bus(number: float) -> int:
    if not number.is_integer():
        raise ValueError(f"the bus number {number} is not a whole number")
    return int(number)


def _source(buses: dict[int, dict[str, float]], generators: list[dict[str, float]]) -> tuple[int, float]:
    """The slack bus and its voltage."""
    slack = [number for number, bus in buses.items() if bus["BUS_TYPE"] == _SLACK]
    if len(slack) != 1:
        raise ValueError(f"a feeder has one slack bus (type 3), but this case has {len(slack)}: {slack[:8]}")
    running = [generator for generator in generators if generator["GEN_STATUS"] > 0]
    for generator in running:
        if generator["GEN_BUS"] != slack[0]:
            raise ValueError(
                f"the generator at bus {generator['GEN_BUS']:g} is not supported: give it as a negative load"
            )
    return slack[0], running[0]["VG"] if running else buses[slack[0]]["VM"]


def parse_matpower(text: str) -> tuple[dict[str, Any], int]:
    """The case in the project's format, and the number of branches out of service. Raises ValueError."""
    base_mva, bus_rows, branches, generators = _tables(text)
    buses = {_bus(bus["BUS_I"]): bus for bus in bus_rows}
    if len(buses) < len(bus_rows):
        numbers = sorted(bus["BUS_I"] for bus in bus_rows)
        raise ValueError(f"bus {numbers[int(np.argmin(np.diff(numbers)))]:g} is listed twice")
    cut = {number for number, bus in buses.items() if bus["BUS_TYPE"] == _ISOLATED}
    closed = [one for one in branches if one["BR_STATUS"] and not cut & {one["F_BUS"], one["T_BUS"]}]
    pairs = [(_bus(branch["F_BUS"]), _bus(branch["T_BUS"])) for branch in closed]
    refuse_loops(pairs)
    slack, slack_pu = _source(buses, generators)
    base_kv = buses[slack]["BASE_KV"]
    if not (base_kv > 0 and base_mva > 0):
        raise ValueError(f"mpc.baseMVA and the baseKV of bus {slack} should be above 0")
    live = {number: bus for number, bus in buses.items() if number not in cut}
    shunts = [{"bus": n, "p_kw": 1e3 * bus["GS"], "q_kvar": -1e3 * bus["BS"]} for n, bus in live.items()]
    lines, base_ohm = [], base_kv * base_kv / base_mva
    for branch, ends in zip(closed, pairs, strict=True):
        if unknown := [end for end in ends if end not in buses]:
            raise ValueError(f"branch {ends[0]}-{ends[1]}: there is no bus {unknown[0]}")
        if (
            branch["TAP"] not in (0, 1)
            or branch["SHIFT"]
            or any(buses[n]["BASE_KV"] != base_kv for n in ends)
        ):
            raise ValueError(f"branch {ends[0]}-{ends[1]} is a transformer, which is not supported")
        lines.append(
            {
                "from": ends[0],
                "to": ends[1],
                "r_ohm": branch["BR_R"] * base_ohm,
                "x_ohm": branch["BR_X"] * base_ohm,
                "max_current_a": 1e3 * branch["RATE_A"] / (math.sqrt(3) * base_kv) or None,
            }
        )
        shunts += [{"bus": end, "p_kw": 0.0, "q_kvar": -500 * base_mva * branch["BR_B"]} for end in ends]
    fed = [bus for number, bus in live.items() if number != slack]
    network = {
        "base_kv": base_kv,
        "slack_bus": slack,
        "slack_pu": slack_pu,
        "lines": lines,
        "loads": [{"bus": n, "p_kw": 1e3 * bus["PD"], "q_kvar": 1e3 * bus["QD"]} for n, bus in live.items()],
        "shunts": [shunt for shunt in shunts if shunt["p_kw"] or shunt["q_kvar"]],
    }
    # Some cases pin a bus by equal limits, which says nothing about the feeder's.
    if ranged := [bus for bus in fed if bus["VMIN"] < bus["VMAX"]]:
        network |= {
            "v_min_pu": max(bus["VMIN"] for bus in ranged),
            "v_max_pu": min(bus["VMAX"] for bus in ranged),
        }
    return network, len(branches) - len(lines)
