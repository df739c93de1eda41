"""`--where`: a condition on the columns. Python's parser reads it, and only the few forms below mean anything."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np

from adaconv.errors import AdaconvError
from adaconv.text import one_line

VIDEO = "video"
EXAMPLE = '"flow >= 6 and entropy > 5"'
VIDEO_ID = re.compile(r"[0-9a-f]{16}")

_Kind = Literal["a condition", "a number", "a video's id"]
_ARITHMETIC: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
}
_EQUALITIES: dict[type, Callable] = {ast.Eq: operator.eq, ast.NotEq: operator.ne}
_ORDERS: dict[type, Callable] = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}


class _Mistake(Exception):
    pass


@dataclass(frozen=True)
class Where:
    text: str
    tree: ast.expr

    @classmethod
    def parse(cls, text: str, columns: Sequence[str]) -> "Where":
        """`columns` are the numeric ones that it may name. Raises `AdaconvError` if it is no condition on them."""
        text = one_line(text)
        try:
            if "#" in text:  # Python would pass over the rest in silence
                raise SyntaxError
            tree = ast.parse(text, mode="eval").body
            _Checker(columns).expect(tree, "a condition")
        except _Mistake as mistake:
            raise AdaconvError(f'--where "{text}": {mistake}') from None
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise AdaconvError(
                f'--where "{text}" cannot be read; compare with <, <=, ==, !=, >=, > or in, and join with and, or '
                f"and not, as in {EXAMPLE}"
            ) from None
        return cls(text, tree)

    def matches(self, rows: np.ndarray, videos: np.ndarray | str) -> np.ndarray:
        """Whether each row meets it. `videos` is each row's video id, or the one that they all have."""
        with np.errstate(all="ignore"):  # a division by zero gives infinity or NaN, which compare as usual
            return np.broadcast_to(_value(self.tree, rows, videos), len(rows))


class _Checker:
    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns

    def expect(self, node: ast.expr, kind: _Kind) -> None:
        found = self._kind_of(node)
        if found != kind:
            raise _Mistake(f"{ast.unparse(node)} is {found}, where {kind} is needed, as in {EXAMPLE}")

    def _kind_of(self, node: ast.expr) -> _Kind:
        match node:
            case ast.Name(name) if name == VIDEO:
                return "a video's id"
            case ast.Name(name) if name in self._columns:
                return "a number"
            case ast.Name(name):
                raise _Mistake(f"there is no column {name}; the columns are {', '.join([*self._columns, VIDEO])}")
            case ast.Constant(str(text)):
                if not VIDEO_ID.fullmatch(text):
                    raise _Mistake(f"{text!r} is no video's id; `adaconv inspect --videos` lists them")
                return "a video's id"
            case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
                float(number)  # raises OverflowError if it is too large
                return "a number"
            case ast.BoolOp(_, parts):
                return self._all(parts, "a condition")
            case ast.UnaryOp(ast.Not(), operand):
                return self._all([operand], "a condition")
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand) | ast.Call(ast.Name("abs"), [operand], []):
                return self._all([operand], "a number")
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return self._all([left, right], "a number")
            case ast.Compare(left, signs, others):
                for one, comparison, other in zip([left, *others], signs, others, strict=False):
                    self._comparison(one, comparison, other)
                return "a condition"
        raise SyntaxError

    def _all(self, nodes: list[ast.expr], kind: _Kind) -> _Kind:
        for node in nodes:
            self.expect(node, kind)
        return kind

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> None:
        kind: _Kind = "a video's id" if self._kind_of(left) == "a video's id" else "a number"
        if isinstance(sign, ast.In | ast.NotIn):
            self._all([left, *_members(right)], kind)
        elif type(sign) in _EQUALITIES:
            self._all([left, right], kind)
        elif type(sign) in _ORDERS:
            self._all([left, right], "a number")
        else:
            raise SyntaxError


def _members(node: ast.expr) -> list[ast.expr]:
    """What follows `in`. One value in brackets is no tuple to Python, but is meant as one."""
    return node.elts if isinstance(node, ast.Tuple | ast.List | ast.Set) else [node]


def _value(node: ast.expr, rows: np.ndarray, videos: np.ndarray | str) -> Any:
    """Of a tree that has passed its check."""

    def of(part: ast.expr) -> Any:
        return _value(part, rows, videos)

    def compared(left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Any:
        if not isinstance(sign, ast.In | ast.NotIn):
            return (_EQUALITIES | _ORDERS)[type(sign)](of(left), of(right))
        value = of(left)
        found = reduce(np.logical_or, (value == of(member) for member in _members(right)), False)
        return found if isinstance(sign, ast.In) else np.logical_not(found)

    match node:
        case ast.Name(name) if name == VIDEO:
            return videos
        case ast.Name(name):
            return rows[name] if rows[name].dtype.kind == "f" else rows[name].astype(float)  # which cannot wrap round
        case ast.Constant(str(text)):
            return text
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.BoolOp(word, parts):
            return reduce(np.logical_and if isinstance(word, ast.And) else np.logical_or, map(of, parts))
        case ast.UnaryOp(ast.Not(), operand):
            return np.logical_not(of(operand))
        case ast.UnaryOp(sign, operand):
            return -of(operand) if isinstance(sign, ast.USub) else of(operand)
        case ast.Call(_, [operand]):
            return abs(of(operand))
        case ast.BinOp(left, sign, right):
            return _ARITHMETIC[type(sign)](of(left), of(right))
        case ast.Compare(left, signs, others):
            return reduce(np.logical_and, map(compared, [left, *others], signs, others))
    raise AssertionError(ast.dump(node))
