"""The algebra of terms (Wilkinson and Rogers): from a * (b + c) to a + b + c + a:b + a:c.

The text has a placeholder such as v0 for each variable. Stored fits get their columns from it
again, so the order of the terms, and of the variables in a term, must never change.
"""

import math
import re
from collections.abc import Iterable, Sequence

from .._data.options import MAX_COLUMNS

MOST_TERMS = 10 * MAX_COLUMNS  # of a part of a formula, which "-" may still take terms from
MOST_STEPS = 300_000  # variables copied into terms; 500 columns need under a third of this
MOST_NESTING = 200  # as in Python, and well within its limit on recursion

_TOKEN = re.compile(r"v\d+|[0-9.]+|\*\s*\*|%in%|\S")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "^": 4}
_CLOSERS = {"(": ")", "[": "]"}

_Term = tuple[str, ...]  # placeholders and numbers, each once
_Terms = dict[frozenset[str], _Term]  # an ordered set, in which a:b is b:a


class InvalidTerms(ValueError):
    """The text breaks the grammar. The message may hold placeholders."""


class TooManyTerms(ValueError):
    """The expansion would pass a limit."""


def expand(skeleton: str, dot: Sequence[str]) -> list[tuple[_Term, float]]:
    """The placeholders and the multiplier of each term, by degree. The intercept has none.

    `dot` is what "." stands for.
    """
    expanded: dict[_Term, float] = {}
    for term in _Expansion(_tokens(skeleton), dot).whole().values():
        keys = tuple(x for x in term if x[0] == "v")
        if len(term) == 1 and not keys and term != ("1",):
            raise InvalidTerms(f"The number {term[0]} is no term. To scale x, write {term[0]}:x.")
        if keys in expanded:
            name = ":".join(keys) or "1"
            raise InvalidTerms(f"The term {name} has two multipliers. Scale with ':', not '*'.")
        expanded[keys] = math.prod(float(x) for x in term if x[0] != "v")
    return sorted(expanded.items(), key=lambda item: len(item[0]))


def _tokens(skeleton: str) -> list[str]:
    """With the implicit "1 +", with "- 1" for 0, and with one sign for a run of signs."""
    written = _TOKEN.findall(skeleton)
    tokens = ["1", "+"] if written else ["1"]
    for found in written:
        for token in ("-", "1") if found == "0" else (found,):
            if token in ("+", "-") and tokens[-1] in ("+", "-"):
                tokens[-1] = "+" if token == tokens[-1] else "-"
            else:
                tokens.append("^" if token[0] == token[-1] == "*" and token != "*" else token)
    return tokens


def _terms(terms: Iterable[_Term]) -> _Terms:
    return {frozenset(term): term for term in terms}


class _Expansion:
    """Reads the tokens by precedence climbing, and counts each step before it is taken."""

    def __init__(self, tokens: list[str], dot: Sequence[str]) -> None:
        self.rest, self.dot, self.n_steps = ["", *reversed(tokens)], dot, 0

    def whole(self) -> _Terms:
        terms = self._expression(1, 0)
        if self.rest[-1]:
            raise self._unexpected()
        return terms

    def _expression(self, least_precedence: int, depth: int) -> _Terms:
        if depth > 2 * MOST_NESTING:  # a bracket and the operator before it count one each
            raise InvalidTerms(f"It nests too deeply: the limit is {MOST_NESTING} brackets.")
        if least_precedence == 1 and self.rest[-1] in ("+", "-"):
            left: _Terms = {}
        elif self.rest[-1] in _CLOSERS:
            closer = _CLOSERS[self.rest.pop()]
            left = self._expression(1, depth + 1)
            if self.rest[-1] != closer:
                raise self._unexpected()
            self.rest.pop()
        else:
            left = self._atom()
        while (precedence := _PRECEDENCE.get(self.rest[-1], 0)) >= least_precedence:
            operator = self.rest.pop()
            right = self._expression(precedence if operator == "^" else precedence + 1, depth + 1)
            left = self._apply(operator, left, right)
        return left

    def _atom(self) -> _Terms:
        if self.rest[-1] == ".":
            self.rest.pop()
            self._count(len(self.dot))
            return _terms((key,) for key in self.dot)
        if not re.fullmatch(r"v\d+|[0-9]+\.?[0-9]*|\.[0-9]+", self.rest[-1]):
            raise self._unexpected()
        return _terms([(self.rest.pop(),)])

    def _apply(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        """The result, for which `left` may be reused."""
        if operator == "-":
            for key in right:
                left.pop(key, None)
            return left
        if operator == "+":
            return self._extend(left, right.values())
        if operator == ":":
            return self._interact(left, right)
        if operator == "*":
            products = self._interact(left, right)
            return self._extend(self._extend(left, right.values()), products.values())
        if operator == "^":
            return self._power(left, right)
        outer, inner = (left, right) if operator == "/" else (right, left)
        if not outer:
            raise InvalidTerms(f"'{operator}' has no term to nest in.")
        self._count(sum(map(len, outer)))
        common = tuple(dict.fromkeys(x for term in outer.values() for x in term))
        return self._extend(outer, self._interact(_terms([common]), inner).values())

    def _power(self, base: _Terms, exponent: _Terms) -> _Terms:
        digits = ":".join(next(iter(exponent.values()), ()))
        if not re.fullmatch(r"[1-9][0-9]{0,17}", digits):
            raise InvalidTerms("A power must be a positive integer.")
        result = base
        for _ in range(int(digits) - 1):
            previous, result = result, self._interact(result, base)
            if list(result.values()) == list(previous.values()):
                break  # higher powers are the same
        return result

    def _interact(self, left: _Terms, right: _Terms) -> _Terms:
        self._count(len(right) * sum(map(len, left)) + len(left) * sum(map(len, right)))
        pairs = (first + second for first in left.values() for second in right.values())
        return self._extend({}, (tuple(dict.fromkeys(pair)) for pair in pairs))

    def _extend(self, terms: _Terms, more: Iterable[_Term]) -> _Terms:
        for term in more:
            terms.setdefault(frozenset(term), term)
            if len(terms) > MOST_TERMS:
                raise TooManyTerms(f"has over {MOST_TERMS:,} terms")
        return terms

    def _count(self, n_steps: int) -> None:
        self.n_steps += n_steps
        if self.n_steps > MOST_STEPS:
            raise TooManyTerms(f"takes over {MOST_STEPS:,} steps to multiply out its terms")

    def _unexpected(self) -> InvalidTerms:
        if self.rest[-1] == "|":
            return InvalidTerms(
                "A '|' in brackets, as in (1 | g), asks for random effects, which robust_xp does "
                "not fit. Absorb fixed effects with 'y ~ x | g', or add C(g) for a few levels. To "
                "allow for dependence within g, pass groups to the fit's summary for clustered "
                "errors. For a mixed model, see statsmodels' MixedLM or R's robustlmm. A logical "
                "'or' is I(a | b)."
            )
        if not self.rest[-1]:
            return InvalidTerms("It ends where a term or a closing bracket should follow.")
        return InvalidTerms(f"'{self.rest[-1]}' is out of place.")
