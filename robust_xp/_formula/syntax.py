"""From the text of a formula to its variables and terms.

Each variable is cut out of the text and becomes Python code, in which a column has a made-up
identifier. The algebra sees only placeholders, so no name can be taken for part of the grammar.
"""

import ast
import contextlib
import functools
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from .._data.options import MAX_COLUMNS
from .algebra import InvalidTerms, TooManyTerms, expand

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_IN_CODE = re.compile(rf"\bQ\(\s*({_QUOTED})\s*\)|{_QUOTED}|[\w.]+|%%|%/%|!=|&&?|\|\|?|[!^]")
_IN_TERMS = re.compile(r"%in%|`[^`]*`|[\w.]+|\{")
_TRAILER = re.compile(r"\s*[(\[]|\.\w[\w.]*")
_IDENTIFIER = re.compile(r"_column(\d+)_")
# Python's and, or and not bind as loosely as R's &, | and !.
_POWERS_AND_REMAINDERS = {"^": "**", "%%": "%", "%/%": "//"}
_LOGIC = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_OPERATOR_WORDS = {"and", "or", "not", "if", "else", "in", "is", "for", "True", "False", "None"}


class Variable(NamedTuple):
    """A column or an expression, such as x or log(x). `columns` are those its identifiers mean."""

    label: str
    code: str
    columns: tuple[tuple[str, Hashable], ...]

    @property
    def is_column(self) -> bool:
        return _IDENTIFIER.fullmatch(self.code) is not None

    @property
    def nodes(self) -> tuple[ast.AST, ...]:
        return _nodes(self.code)

    @property
    def other_names(self) -> set[str]:
        """The functions and constants that it reads."""
        if self.is_column:
            return set()
        nodes = self.nodes
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
        return {name.id for name in names} - bound - dict(self.columns).keys()

    def spelled(self, text: str) -> str:
        """`text` with the names of the columns in place of their identifiers."""
        names = dict(self.columns)
        return _IDENTIFIER.sub(lambda match: quoted(names.get(match[0], match[0])), text)


@functools.lru_cache(maxsize=256)
def _nodes(code: str) -> tuple[ast.AST, ...]:
    return tuple(ast.walk(ast.parse(code, mode="eval")))


class Product(NamedTuple):
    """A term: variables multiplied together, and by a number."""

    variables: tuple[Variable, ...]
    multiplier: float

    @property
    def label(self) -> str:
        return ":".join(variable.label for variable in self.variables)


class Parsed(NamedTuple):
    response: Variable
    terms: tuple[Product, ...]
    has_intercept: bool
    notes: tuple[str, ...]  # about parts of the text that have no effect
    variables: tuple[Variable, ...]  # the response, and then each predictor once


def quoted(name: Hashable) -> str:
    """A column's name as a formula has it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def response_of(text: str, names: Sequence[Hashable]) -> Variable:
    read = _response_of if _can_be_cached(names) else _response_of.__wrapped__
    return read(text, tuple(names))


def parse(
    text: str, names: Sequence[Hashable], available: Sequence[Hashable], as_in_r: bool = True
) -> Parsed:
    """A formula on a table with the columns `names`, of which "." stands for those `available`."""
    read = _parse if _can_be_cached(names) else _parse.__wrapped__
    return read(text, tuple(names), tuple(available), as_in_r)


def respelled(
    text: str, variables: Sequence[Variable], names: Sequence[Hashable], as_in_r: bool
) -> str:
    """`text` with the label of each of the `variables` in it, as I(x ** 2) for I(x^2)."""
    reader, labels = _Reader(text, names, as_in_r), {variable.label for variable in variables}
    parts, end = [], 0
    while match := _IN_TERMS.search(text, end):
        parts.append(text[end : match.start()])
        end, spelling = match.end(), match[0]
        with contextlib.suppress(ValueError):  # the reader of `text` says what is wrong with it
            for stop in reversed(reader.ends(text, match)):  # poly(x, 2)[1] is not a variable
                source = text[match.start() : stop]
                if source[-1] in ")]}" and (label := reader.variable(source).label) in labels:
                    end, spelling = stop, label
                    break
        parts.append(spelling)
    return "".join([*parts, text[end:]])


def _can_be_cached(names: Sequence[Hashable]) -> bool:
    """A cache would take the names 1, 1.0 and True for one another."""
    return set(map(type, names)) <= {str}


@functools.lru_cache(maxsize=64)
def _response_of(text: str, names: tuple[Hashable, ...]) -> Variable:
    return _Reader(text, names, as_in_r=True).variable(_sides(text)[0])


@functools.lru_cache(maxsize=64)
def _parse(
    text: str, names: tuple[Hashable, ...], available: tuple[Hashable, ...], as_in_r: bool
) -> Parsed:
    left, right = _sides(text)
    reader = _Reader(text, names, as_in_r)
    response = reader.variable(left)
    skeleton = reader.skeleton(right)
    written = dict(reader.placeholders)
    has_dot = re.search(r"(?<!\d)\.(?!\d)", skeleton) is not None
    dot = [reader.placeholder(reader.column(name)) for name in available if has_dot]
    variables = {key: variable for variable, key in reader.placeholders.values()}
    try:
        expanded = expand(skeleton, dot)
    except InvalidTerms as error:
        cause = re.sub(r"\bv\d+\b", lambda match: variables[match[0]].label, str(error))
        raise ValueError(f"{text!r} is not a valid formula. {cause}") from None
    except TooManyTerms as error:
        raise ValueError(
            f"{text!r} {error}, but the limit is {MAX_COLUMNS} columns. Use fewer columns, or "
            "interactions of a lower order."
        ) from None

    terms, notes = [], []
    for keys, multiplier in expanded:
        if "%in%" in right:  # a + b %in% a has the term a:b
            keys = tuple(sorted(keys, key=lambda key: int(key[1:])))
        term = Product(tuple(variables[key] for key in keys), multiplier)
        if as_in_r and [variable.code for variable in term.variables] == [response.code]:
            notes.append(f"The response {response.label} is on the right too, and is left out.")
        elif keys:
            terms.append(term)
    for key, power in re.findall(r"(v\d+)\s*(?:\^|\*\*)\s*(\d+)", skeleton):
        name = variables[key].spelled(variables[key].code)
        notes.append(
            f"In a formula, {name}^{power} is {name}. For a power, write I({name}^{power})."
        )
    used = {key for keys, _ in expanded for key in keys}
    for variable, key in written.values():
        if key not in used and not variable.columns:
            notes.append(f"{variable.label!r} is not a column, so taking it out changes nothing.")
    has_intercept = any(not keys for keys, _ in expanded)
    distinct = dict.fromkeys([response, *(x for term in terms for x in term.variables)])
    return Parsed(response, tuple(terms), has_intercept, tuple(notes), tuple(distinct))


def _sides(text: str) -> tuple[str, str]:
    tildes = [at for at, sign, depth in _signs(text, 0) if sign == "~" and depth == 0]
    if len(tildes) != 1 or not text[: tildes[0]].strip():
        raise ValueError(f"A formula must have the form 'response ~ terms', not {text!r}.")
    return text[: tildes[0]], text[tildes[0] + 1 :]


def split_at_bar(text: str) -> tuple[str, str] | None:
    """The texts before and after the bar of ``y ~ x | firm``, if there is one outside brackets."""
    start = len(_sides(text)[0])
    bars = [at for at, sign, depth in _signs(text, start) if sign == "|" and depth == 0]
    if len(bars) > 1:
        raise ValueError(
            f"{text!r} is not a valid formula. It may have one '|', before the fixed effects. "
            "Instruments and random effects are not supported. For clustered errors, pass groups "
            "to the fit's summary."
        )
    return (text[: bars[0]], text[bars[0] + 1 :]) if bars else None


def _signs(text: str, start: int) -> Iterator[tuple[int, str, int]]:
    """Each bracket, tilde and bar outside quotes: its place, itself, and the depth after it."""
    depth = 0
    for match in re.compile(rf"{_QUOTED}|[][(){{}}~|]").finditer(text, start):
        if len(match[0]) == 1:
            depth += (match[0] in "([{") - (match[0] in ")]}")
            yield match.start(), match[0], depth


class _Reader:
    """Cuts the variables out of one formula."""

    def __init__(self, text: str, names: Sequence[Hashable], as_in_r: bool) -> None:
        self.text, self.names, self.as_in_r = text, list(names), as_in_r
        self.places = {name: j for j, name in enumerate(self.names)}
        self.spellings = {str(name): j for name, j in self.places.items()}
        self.spellings |= {name: j for name, j in self.places.items() if isinstance(name, str)}
        self.placeholders: dict[str, tuple[Variable, str]] = {}

    def placeholder(self, variable: Variable) -> str:
        new = variable, f"v{len(self.placeholders)}"
        return self.placeholders.setdefault(variable.code, new)[1]

    def column(self, name: Hashable) -> Variable:
        identifier = f"_column{self.places[name]}_"
        label = f"`{name}`" if str(name).lower() == "intercept" else str(name)
        return Variable(label, identifier, ((identifier, name),))

    def skeleton(self, terms: str) -> str:
        """The right side, with a placeholder for each variable."""
        parts, end = [], 0
        while match := _IN_TERMS.search(terms, end):
            parts.append(terms[end : match.start()])
            end = match.end()
            if match[0] == "%in%":
                parts.append(":" if self.as_in_r else "%in%")
            elif re.fullmatch(r"[0-9.]+", match[0]):
                parts.append(match[0])
            else:
                end = self.ends(terms, match)[-1]
                parts.append(f" {self.placeholder(self.variable(terms[match.start() : end]))} ")
        return "".join([*parts, terms[end:]])

    def ends(self, text: str, start: re.Match[str]) -> list[int]:
        """Where the name or braces at `start` end, and each call, index and attribute after."""
        ends = [self._closing(text, start.start()) if start[0] == "{" else start.end()]
        while more := _TRAILER.match(text, ends[-1]):
            ends.append(self._closing(text, more.end() - 1) if more[0][-1] in "([" else more.end())
        return ends

    def variable(self, source: str) -> Variable:
        source = source.strip()
        if source.startswith("{") and self._closing(source, 0) == len(source):
            source = source[1:-1].strip()
        if re.fullmatch(r"`[^`]*`|[\w.]+", source) and source.strip("`") in self.spellings:
            return self.column(self.names[self.spellings[source.strip("`")]])
        operators = _POWERS_AND_REMAINDERS if self.as_in_r else {}
        try:
            code = self._python(source, operators | (_LOGIC if self.as_in_r else {}), True)
        except SyntaxError as error:
            if not re.fullmatch(r"[\w.]+", source):
                message = f"{self.text!r} is not a valid formula. In {source}: {error.msg}."
                message += " For %in%, write g.isin([...])." * ("%in%" in source)
                raise ValueError(message) from None
            code = _unknown(source)
        places = dict.fromkeys(map(int, _IDENTIFIER.findall(code)))
        variable = Variable(source, code, tuple((f"_column{j}_", self.names[j]) for j in places))
        try:
            return variable._replace(label=variable.spelled(self._python(source, operators, False)))
        except SyntaxError:  # R's negation
            return variable

    def _python(self, source: str, operators: dict[str, str], reads_q: bool) -> str:
        def translate(match: re.Match[str]) -> str:
            token, rest = match[0], source[match.end() :]
            if match[1] and not reads_q:
                return token
            if match[1] or token[0] == "`":
                name = ast.literal_eval(match[1]) if match[1] else token[1:-1]
                if name in self.spellings:
                    return f" _column{self.spellings[name]}_ "
                return name if name.isidentifier() else _unknown(name)
            if token == "as.factor":  # which starts with a keyword
                return "factor"
            is_number = re.fullmatch(r"\d[\d.]*(e\d*)?", token)
            if is_number or token in _OPERATOR_WORDS or re.match(r"\s*=(?!=)", rest):
                return token
            # In Air.Flow.mean(), the column is the longest start that the table has.
            parts = token.split(".")
            for count in range(len(parts) - rest.lstrip().startswith("("), 0, -1):
                name = ".".join(parts[:count])
                if name and name in self.spellings and name[0] not in "\"'":
                    return ".".join([f"_column{self.spellings[name]}_", *parts[count:]])
            return operators.get(token, token)

        try:
            return ast.unparse(ast.parse(f"({_IN_CODE.sub(translate, source)})", mode="eval"))
        except (RecursionError, MemoryError):  # the second is from Python's parser
            raise ValueError(
                f"The term {source[:40]}... chains more operations than Python can read, which is "
                "about 300. Compute it as a column of the data."
            ) from None

    def _closing(self, text: str, opening: int) -> int:
        """The place after the bracket that closes the one at `opening`."""
        for at, _, depth in _signs(text, opening):
            if depth == 0:
                return at + 1
        raise ValueError(f"{self.text!r} is not a valid formula. A bracket is not closed.")


def _unknown(name: str) -> str:
    """An identifier for a name that is no column, from which `written_name` recovers it."""
    return f"_unknown_{name.encode().hex()}"


def written_name(identifier: str) -> str:
    match = re.fullmatch(r"_unknown_((?:[0-9a-f]{2})*)", identifier)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else identifier
