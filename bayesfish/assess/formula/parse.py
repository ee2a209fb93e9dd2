"""Parse the part of R's formula language that submodels need. Nothing here runs any code."""

import re
from dataclasses import dataclass
from functools import lru_cache

from bayesfish._limits import MAX_FORMULA_DEPTH
from bayesfish.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|<=|>=|==|!=|[-+*/^:<>=!&|(),~])
    )""",
    re.VERBOSE,
)
# How tightly each operator binds, as in R.
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, ":": 8, "^": 10}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4)
_PREFIX_BINDING = {"!": 3, "-": 9, "+": 9}
_MAX_TOKENS = 500


@dataclass(frozen=True)
class Node:
    """A number, name, text, call or operator, with the `source` that it was read from."""

    kind: str
    value: str
    source: str
    arguments: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def names(self) -> list[str]:
        """The variables that this uses, in order."""
        if self.kind == "name":
            return [] if self.value in ("TRUE", "FALSE", "T", "F") else [self.value]
        children = (*self.arguments, *(node for _, node in self.keywords))
        return list(dict.fromkeys(name for child in children for name in child.names()))


@lru_cache(maxsize=256)
def parse(formula: str) -> Node:
    """The tree of a one-sided formula, whose leading `~` may be left out."""
    parser = _Parser(formula)
    parser.accept("~")
    tree = parser.expression(0, 0)
    if parser.peek() == "~":
        raise parser.fault("a submodel has nothing on the left of '~'", "Start it with '~'.")
    if parser.peek():
        raise parser.fault(f"'{parser.peek()}' was not expected", "Join terms with '+'.")
    return tree


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.tokens: list[tuple[str, str, int]] = []
        self.position = end = 0
        while formula[end:].strip():
            match = _TOKEN.match(formula, end)
            if match is None or match.lastgroup is None:
                rest = formula[end:].lstrip()
                raise InputError(
                    f"At character {len(formula) - len(rest) + 1}, '{rest[0]}' has no meaning "
                    "in a formula. Remove it, or close its quote."
                )
            kind, end = match.lastgroup, match.end()
            self.tokens.append((kind, match[kind], match.start(kind)))
            if len(self.tokens) > _MAX_TOKENS:
                raise InputError(f"It has more than {_MAX_TOKENS} symbols. Shorten it.")
        self.tokens += [("end", "", len(formula))] * 2

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead][1]

    def accept(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.position += found
        return found

    def fault(self, found: str, cure: str) -> InputError:
        return InputError(f"At character {self.tokens[self.position][2] + 1}, {found}. {cure}")

    def since(self, start: int) -> str:
        return self.formula[start : self.tokens[self.position][2]].strip()

    def expression(self, binding: int, depth: int) -> Node:
        if depth > MAX_FORMULA_DEPTH:
            raise self.fault(f"it is nested more than {MAX_FORMULA_DEPTH} deep", "Simplify it.")
        start = self.tokens[self.position][2]
        left = self.operand(start, depth)
        while _BINDING.get(operator := self.peek(), 0) > binding:
            self.position += 1
            right = self.expression(_BINDING[operator] - (operator == "^"), depth + 1)
            left = Node("operator", operator, self.since(start), (left, right))
        return left

    def operand(self, start: int, depth: int) -> Node:
        kind, value, _ = self.tokens[self.position]
        if kind == "end" or (kind == "symbol" and value not in ("(", *_PREFIX_BINDING)):
            found = f"'{value}' stands" if value else "it ends"
            raise self.fault(f"{found} where a term should be", "Add the term.")
        self.position += 1
        if value == "(":
            inner = self.expression(0, depth + 1)
            self.close()
            return inner
        if kind == "symbol":
            operand = self.expression(_PREFIX_BINDING[value], depth + 1)
            return Node("operator", value, self.since(start), (operand,))
        if kind == "name" and self.accept("("):
            return self.call(value, start, depth)
        plain = {"text": value[1:-1], "number": value.removesuffix("L")}.get(kind, value)
        return Node(kind, plain, value)

    def call(self, function: str, start: int, depth: int) -> Node:
        arguments, keywords = [], []
        while self.peek() != ")":
            if self.peek(1) == "=":
                keyword = self.peek()
                self.position += 2
                keywords.append((keyword, self.expression(0, depth + 1)))
            else:
                arguments.append(self.expression(0, depth + 1))
            if not self.accept(","):
                break
        self.close()
        return Node("call", function, self.since(start), tuple(arguments), tuple(keywords))

    def close(self) -> None:
        if not self.accept(")"):
            raise self.fault("a bracket is still open", "Add the ')' or ',' that is missing.")
