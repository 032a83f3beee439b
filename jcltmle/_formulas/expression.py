"""Turn one factor of a formula into Python code over plain placeholders.

Columns never appear in the code by name, so one called C, I or lag cannot hide a function. lag() and first() are
pushed down onto the columns, and cumsum() and cummean() become inputs, which leaves code that works row by row.
"""

import ast
import keyword
import numbers
import re
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .._exceptions import FormulaError, suggestion
from .factor import Factor as Factor
from .factor import Input, Total
from .factor import Variable as Variable
from .functions import BUILT_IN, Borrowed, is_row_wise, is_stateful, namespace
from .operators import AS_PYTHON, Regroup, call

QUOTED = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"

_TOKEN = re.compile(
    rf"(?P<q>(?<![\w.])Q\(\s*(?P<quoted>{QUOTED})\s*\))|{QUOTED}|`(?P<ticked>[^`]*)`"
    rf"|(?P<number>\d+\.?\d*(?:[eE][-+]?\d+)?)L?|%in%|%%|%/%|!=|&&|\|\||(?P<name>(?<![)\]]){NAME})|[\^&|!:]"
)
_CATEGORICAL = {"C", "factor", "as.factor"}
_TOTALS = ("cumsum", "cummean")
_SIZED = {"bs", "cc", "cr", "cs", "ns", "poly"}  # their second argument counts columns
_ON_BOOLEANS = re.compile(r"logical_|bitwise_|invert|m(ax|in)imum|fm(ax|in)")  # NumPy's functions that suit them


def read_factor(text: str, columns: Collection[Any], context: Mapping[str, Any], place: str) -> Factor:
    """Parse a name or a call. `place` names the formula in messages."""
    name = column_name(text)
    if name is not None:
        if name not in columns:
            raise unknown_column(name, columns, place)
        return Factor(name if text.startswith("`") else text, "_0", (Variable(name),))
    reader = _Reader(columns, context, place)
    text = text[1:-1] if text.startswith("{") else text
    try:
        tree = ast.parse(_TOKEN.sub(reader.translate, text).strip(), mode="eval").body
        reader.name_after(text, tree)
        code, coding = reader.split(Regroup().visit(tree))
    except SyntaxError as error:
        raise FormulaError(f"{place} has a syntax error in {text}: {error.msg}.") from None
    except (RecursionError, MemoryError):
        raise FormulaError(f"{place} has a term that is too long to read. Put its values in the data.") from None
    return reader.factor(code, coding)


def column_name(text: str) -> str | None:
    """Return the column that `text` merely names: x, x.1, `a b` or Q("a b")."""
    match = _TOKEN.fullmatch(text)
    if match and match["q"]:
        return str(ast.literal_eval(match["quoted"]))
    return match and (match["ticked"] or match["name"])


def unknown_column(name: str, columns: Collection[Any], place: str) -> FormulaError:
    hint = suggestion(name, columns) or " Add it to the data."
    spaced = [column for column in columns if isinstance(column, str) and name in re.split(r"[^\w.]+", column)]
    if spaced:
        hint = f" Write `{spaced[0]}`, in backticks, if you mean that one."
    return FormulaError(f"{place} reads {name!r}, which is not a column.{hint}")


def _is_range(colon: re.Match[str]) -> bool:
    """Tell R's 1:3 from the colon of a slice, a dict or a lambda."""
    before = re.sub(rf"{QUOTED}|`[^`]*`", "", colon.string[: colon.start()])
    brackets = ["("]
    for bracket in re.findall(r"[][(){}]", before):
        brackets = [*brackets, bracket] if bracket in "([{" else brackets[:-1]
    return brackets[-1:] == ["("] and not re.search(r"\blambda\b", before)


class _Reader(ast.NodeTransformer):
    def __init__(self, columns: Collection[Any], context: Mapping[str, Any], place: str) -> None:
        self.columns, self.context, self.place = columns, context, place
        self.label = ""
        self.inputs: list[Input] = []
        self.borrowed = Borrowed()
        self.stateful, self.row_wise, self.least_width = False, True, 1
        self._has_r_operator = False
        self._aliases: dict[str, tuple[str, str]] = {}  # placeholder -> (name, as written)
        self._lag, self._first = 0, False
        self._reads = 0  # of columns, so far

    def translate(self, match: re.Match[str]) -> str:
        """Make one token valid Python."""
        token, name = match[0], match["name"]
        if name and name.isascii() and "." not in name and not keyword.iskeyword(name):
            return token
        if name and name not in self.columns and name not in BUILT_IN and name not in _CATEGORICAL:
            head, dot, attribute = name.rpartition(".")
            return self._alias(head, head) + dot + attribute if head in self.columns else token
        if (column := column_name(token)) is not None:
            return self._alias(column, f"Q({column!r})" if match["q"] else token)
        if token == ":" and not _is_range(match):
            return token
        self._has_r_operator |= token in AS_PYTHON and token != "^"
        return match["number"] or AS_PYTHON.get(token, token)

    def _alias(self, name: str, written: str) -> str:
        known = {value: key for key, value in self._aliases.items()}
        alias = known.get((name, written), f"_alias{len(self._aliases)}_")
        self._aliases[alias] = name, written
        return alias

    def name_after(self, text: str, tree: ast.expr) -> None:
        """Space the text as formulaic does, unless it has operators that only R knows."""
        if self._has_r_operator:
            self.label = " ".join(text.split())
        else:
            self.label = re.sub(r"_alias\d+_", lambda match: self._aliases[match[0]][1], ast.unparse(tree))

    def factor(self, code: str, coding: str | None = None) -> Factor:
        if not self.inputs:
            raise FormulaError(f"{self.place} has {self.label}, which reads no column. Put its values in the data.")
        inputs = tuple(self.inputs)
        return Factor(self.label, code, inputs, coding, self.stateful, self.row_wise, self.least_width, self.borrowed)

    def split(self, tree: ast.expr) -> tuple[str, str | None]:
        """Return the code, and apart from it the arguments of a C() that encloses it, lags aside."""
        while isinstance(tree, ast.Call) and self._name(tree.func) in ("lag", "first"):
            tree = self._shift(tree)
        if not (isinstance(tree, ast.Call) and self._name(tree.func) in _CATEGORICAL and tree.args):
            return ast.unparse(self.visit(tree)), None
        code = ast.unparse(self.visit(tree.args[0]))
        keywords = [ast.keyword(each.arg, self._argument(each.value)) for each in tree.keywords]
        arguments = [self._argument(each) for each in tree.args[1:]]
        return code, ast.unparse(ast.Call(ast.Name("_coding", ast.Load()), arguments, keywords))

    def _name(self, node: ast.expr) -> str | None:
        return self._aliases.get(node.id, (node.id,))[0] if isinstance(node, ast.Name) else None

    def _shift(self, node: ast.Call) -> ast.expr:
        """Enter lag() or first(), and return what it encloses."""
        is_lag = self._name(node.func) == "lag"
        extra = [*node.args[1:], *(each.value for each in node.keywords)]
        if not node.args or len(extra) > is_lag or any(each.arg not in ("k", "n") for each in node.keywords):
            raise FormulaError(f"{self.place} misuses {ast.unparse(node)}. Write lag(x), lag(x, k) or first(x).")
        if not is_lag:
            self._lag, self._first = 0, True
            return node.args[0]
        try:
            steps = eval(ast.unparse(extra[0]), {}, self.context) if extra else 1
        except Exception:
            steps = None
        if not isinstance(steps, numbers.Integral) or int(steps) < 0:
            problem = "reads the future" if isinstance(steps, numbers.Integral) else "has no whole number of visits"
            raise FormulaError(f"{self.place} {problem} in {ast.unparse(node)}. Write lag(x, k) with k = 1, 2, ...")
        self._lag += int(steps)
        return node.args[0]

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = self._name(node.func)
        if name in ("lag", "first"):
            outside = self._lag, self._first
            inner: ast.expr = self.visit(self._shift(node))
            self._lag, self._first = outside
            return inner
        if name in _TOTALS and not self._is_own(name):
            return self._total(node, name)
        if name in _CATEGORICAL:
            raise FormulaError(f"{self.place} has {name}() inside another call. It must enclose the whole factor.")
        if name == "_in":
            # Membership works row by row, unless the set itself comes from a column.
            left, reads = self.visit(node.args[0]), self._reads
            node.args = [left, self._argument(node.args[1])]
            self.row_wise &= self._reads == reads
            return node
        reads = self._reads
        is_method = name is None and not self._is_library(node.func)
        node.func = self.visit(node.func) if is_method else self._function(node.func)
        node.args = [
            self._argument(each) if position or is_method else self.visit(each)
            for position, each in enumerate(node.args)
        ]
        for each in node.keywords:
            each.value = self._argument(each.value)
        function = None if is_method else self._value(node.func)
        self.row_wise &= self._reads == reads or is_row_wise(function)
        if isinstance(function, np.ufunc) and not _ON_BOOLEANS.match(function.__name__):
            node.args = [call("_count", each) for each in node.args]
        if is_stateful(function):
            self._count_columns(node, name)
        return node

    def _total(self, node: ast.Call, name: str) -> ast.expr:
        if len(node.args) != 1 or node.keywords:
            raise FormulaError(f"{self.place} misuses {name}() in {self.label}. Write {name}(x).")
        inner = _Reader(self.columns, self.context, self.place)
        inner.label, inner._aliases = self.label, self._aliases
        summand = inner.factor(ast.unparse(inner.visit(node.args[0])))
        return self._read(Total(summand, name == "cummean", self._lag, self._first))

    def _read(self, value: Input) -> ast.expr:
        self._reads += 1
        if value not in self.inputs:
            self.inputs.append(value)
        return ast.Name(f"_{self.inputs.index(value)}", ast.Load())

    def _count_columns(self, node: ast.Call, name: str | None) -> None:
        """Read a basis's size from its degrees of freedom, its degree or its knots."""
        sizes = [each.value for each in node.keywords if each.arg in ("df", "degree")]
        for size in map(self._value, sizes + (node.args[1:2] if name in _SIZED else [])):
            self.least_width = max(self.least_width, int(size) if isinstance(size, numbers.Integral) else 1)
        for knots in map(self._value, [each.value for each in node.keywords if each.arg == "knots"] + node.args[2:3]):
            self.least_width = max(self.least_width, int(np.size(knots)) - 1)

    def _value(self, node: ast.expr) -> Any:
        """Evaluate what reads no column; otherwise None."""
        try:
            return eval(ast.unparse(node), namespace(self.borrowed))
        except Exception:
            return None

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        reads = self._reads
        self.generic_visit(node)
        self.row_wise &= self._reads == reads
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self.visit_Attribute(node)

    def _is_library(self, node: ast.expr) -> bool:
        while isinstance(node, ast.Attribute):
            node = node.value
        name = self._name(node) or ""
        return isinstance(self.context.get(name, BUILT_IN.get(name)), ModuleType) or name == "contr"

    def _is_own(self, name: str) -> bool:
        """Tell whether the caller has a function or a module of this name, which then comes before ours."""
        own = self.context.get(name)
        # The scalar functions of math, and the namesakes in patsy and NumPy, would not work in our place.
        displaced = name == "I" or str(getattr(own, "__module__", "")).startswith(("math", "patsy"))
        return (
            (callable(own) or isinstance(own, ModuleType))
            and not (displaced and name in BUILT_IN)
            and not (name in _TOTALS and own is np.cumsum)
        )

    def _function(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Attribute):
            node.value = self._function(node.value)
            return node
        name = self._name(node) or ""
        if self._is_own(name):
            self.borrowed[name] = self.context[name]
        elif name not in BUILT_IN:
            known = [*BUILT_IN, *_CATEGORICAL, *_TOTALS, "lag", "first"]
            hint = suggestion(name, (each for each in known if not each.startswith("_"))) or " Define or import it."
            hint = " Offsets are not supported; make it a plain term." if name == "offset" else hint
            raise FormulaError(f"{self.place} calls {name}(), which is not defined.{hint}")
        self.stateful |= is_stateful(self.borrowed.get(name, BUILT_IN.get(name)))
        return ast.Name(name.replace(".", "_"), ast.Load())

    def _argument(self, node: ast.expr) -> ast.expr:
        """Knots and levels may come from the caller, whereas an array elsewhere would be a column in disguise."""
        name = self._name(node)
        if name not in self.columns and isinstance(self.context.get(name or ""), list | tuple | dict | np.ndarray):
            self.borrowed[str(name)] = self.context[str(name)]
            return node
        result: ast.expr = self.visit(node)
        return result

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = str(self._name(node))
        if name in self.columns:
            return self._read(Variable(name, self._lag, self._first))
        own = self.context.get(name)
        if isinstance(own, numbers.Number | str | ModuleType) or callable(own):
            self.borrowed[name] = own
        elif name not in BUILT_IN:
            raise unknown_column(name, self.columns, self.place)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        result, *others = map(self.visit, node.values)
        for other in others:
            result = call("_and" if isinstance(node.op, ast.And) else "_or", result, other)
        assert isinstance(result, ast.expr)
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return call("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, self._arithmetic(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.MatMult):
            return self.visit_Call(call("_in", node.left, node.right))
        return ast.BinOp(self._arithmetic(node.left), node.op, self._arithmetic(node.right))

    def _arithmetic(self, node: ast.expr) -> ast.expr:
        """NumPy adds booleans as `or`; a formula means numbers."""
        result: ast.expr = self.visit(node)
        logical = isinstance(result, ast.Call) and self._name(result.func) in ("_and", "_or", "_not", "_in", "I")
        if logical or isinstance(result, ast.Compare):
            return call("_number", result)
        return result if isinstance(result, ast.Constant | ast.BinOp | ast.UnaryOp) else call("_count", result)
