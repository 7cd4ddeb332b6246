"""A small report that prints as text and shows as HTML in a notebook."""

import html
from dataclasses import dataclass

from .._util.pickles import Versioned


@dataclass(frozen=True, repr=False)
class Summary(Versioned):
    """A title, a table whose first row and column are headings, named facts, and notes."""

    _title: str
    _table: tuple[tuple[str, ...], ...]
    _facts: tuple[tuple[str, str], ...] = ()
    _notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = [[_printable(cell) for cell in row] for row in self._table]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in table
        ]
        pairs = [(_printable(name), _printable(value)) for name, value in self._facts]
        width = max((len(name) for name, _ in pairs), default=0)
        facts = [f"{name.ljust(width)}  {value}" for name, value in pairs]
        blocks = [_printable(self._title)], rows, facts, list(map(_printable, self._notes))
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def _repr_html_(self) -> str:
        head, *body = self._table
        rows = "".join(_html_row(row, "right") for row in body)
        facts = "".join(_html_row(fact, "left") for fact in self._facts)
        return (
            # These classes keep a notebook's MathJax from reading dollar signs in names.
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{_escaped(self._title)}</strong></p><table><thead><tr>"
            + "".join(_html_cell("th", cell, "right") for cell in head)
            + f"</tr></thead><tbody>{rows}</tbody></table><table><tbody>{facts}</tbody></table>"
            + "".join(f"<p>{_escaped(note)}</p>" for note in self._notes)
            + "</div>"
        )


def _printable(text: str) -> str:
    """`text` with line breaks and terminal controls spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _escaped(text: str) -> str:
    return html.escape(_printable(text))


def _html_cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}">{_escaped(text)}</{tag}>'


def _html_row(row: tuple[str, ...], side: str) -> str:
    cells = "".join(_html_cell("td", cell, side) for cell in row[1:])
    return f"<tr>{_html_cell('th', row[0], 'left')}{cells}</tr>"
