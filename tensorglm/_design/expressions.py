"""The pieces of Python in a formula: reading them, naming what they use, and compiling them."""

import ast
import copy
import functools
import itertools
import keyword
import re
from collections import Counter
from dataclasses import dataclass
from types import CodeType

from tensorglm._design.terms import TERM_FUNCTIONS
from tensorglm.errors import FormulaError

QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_VOLUME = ("volume", "tg.volume", "tensorglm.volume")


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a variable's name if `bare`, and otherwise Python."""

    text: str
    bare: bool = False

    @classmethod
    def read(cls, text: str) -> "Expression":
        """The expression in a standard spelling, so that spacing does not make a new factor."""
        return cls.of(_parse(text))

    @classmethod
    def of(cls, node: ast.expr) -> "Expression":
        if isinstance(node, ast.Name):
            return cls(node.id, bare=True)
        node = copy.deepcopy(node)
        for name in ast.walk(node):
            if isinstance(name, ast.Name) and (
                not name.id.isidentifier() or keyword.iskeyword(name.id)
            ):
                name.id = f"`{name.id}`"
        return cls(ast.unparse(node))

    @classmethod
    def argument(cls, node: ast.expr) -> "Expression":
        """An argument of a call that is read and not run, where ``Q("a b")`` is just a name."""
        return cls(name, bare=True) if (name := quoted_name(node)) else cls.of(node)

    @property
    def tree(self) -> ast.expr:
        """The syntax tree, which is shared and must not be changed."""
        return ast.Name(self.text, ast.Load()) if self.bare else _parse(self.text)

    @property
    def names(self) -> tuple[str, ...]:
        """The names used as values."""
        return (self.text,) if self.bare else _free_names(self.text)[0]

    @property
    def functions(self) -> tuple[str, ...]:
        """The names that are called."""
        return () if self.bare else _free_names(self.text)[1]

    @property
    def operands(self) -> list[str]:
        """The names that arithmetic is done on."""
        sums = [node for node in ast.walk(self.tree) if isinstance(node, ast.BinOp)]
        return [s.id for node in sums for s in (node.left, node.right) if isinstance(s, ast.Name)]

    @property
    def summed(self) -> set[str]:
        """The names that are used only as the whole argument of ``volume``."""
        if self.bare or "volume(" not in self.text:
            return set()
        uses, arguments = Counter[str](), Counter[str]()
        for node in ast.walk(self.tree):
            if name := getattr(node, "id", None) or quoted_name(node):
                uses[name] += 1
            if isinstance(node, ast.Call) and ast.unparse(node.func) in _VOLUME and node.args:
                arguments[getattr(node.args[0], "id", None) or quoted_name(node.args[0]) or ""] += 1
        return {name for name, count in uses.items() if arguments[name] == count}

    @property
    def tensor_kind(self) -> str | None:
        return None if self.bare else tensor_kind(self.tree)


def tensor_kind(node: ast.AST) -> str | None:
    """Which tensor term a call is, if any, with or without a module's prefix."""
    if not isinstance(node, ast.Call):
        return None
    name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
    return name if name in TERM_FUNCTIONS else None


def quoted_name(node: ast.AST) -> str | None:
    """The column that ``Q("a name")`` stands for."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> ast.expr:
    # A tree's names can be any text, so quoted ones need a stand-in only while parsing.
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        alias = f"_quoted_{len(quoted)}_"
        quoted[alias] = match[2]
        return f" {alias} "

    try:
        tree = ast.parse(QUOTED.sub(stand_in, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"Cannot read {text[:200]!r} in the formula: {getattr(error, 'msg', error)}. Put "
            "backticks round a column name that has spaces or signs in it."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


@functools.lru_cache(maxsize=1024)
def _free_names(text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    nodes = list(ast.walk(_parse(text)))
    bound = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    values, functions = [], []
    for node in nodes:
        if (name := quoted_name(node)) is not None:
            values.append(name)
        elif isinstance(node, ast.Name) and node.id not in bound:
            if node not in called:
                values.append(node.id)
            elif node.id != "Q":
                functions.append(node.id)
    return tuple(dict.fromkeys(values)), tuple(dict.fromkeys(functions))


@functools.lru_cache(maxsize=1024)
def compile_with_hooks(text: str) -> CodeType:
    """Code whose calls and arithmetic pass through "<call>", "<operand>" and "<power>"."""
    positions = itertools.count()

    def hook(name: str, *arguments: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    class Hooks(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.expr:
            if (name := quoted_name(node)) is not None:
                return ast.Name(name, ast.Load())
            self.generic_visit(node)
            # Functions have their own names, so that a column called "center" hides nothing.
            if isinstance(node.func, ast.Name) and node.func.id in _free_names(text)[1]:
                node.func.id += "()"
            node.func = hook("<call>", node.func, ast.Constant(next(positions)))
            return node

        def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
            self.generic_visit(node)
            node.left, node.right = hook("<operand>", node.left), hook("<operand>", node.right)
            return hook("<power>", node.left, node.right) if isinstance(node.op, ast.Pow) else node

    tree = Hooks().visit(copy.deepcopy(_parse(text)))
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
