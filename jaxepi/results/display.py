"""The sections in which a result is shown, and their form in a notebook."""

import html
from collections.abc import Iterable, Sequence

from jaxepi.results import text


class Tabulated:
    """A table that is text in a terminal, and HTML in a notebook. It takes the arguments of `text.table`."""

    def __init__(self, header: Sequence[str], rows: Iterable[Sequence[object]], wrap: bool = False) -> None:
        self._header = list(header)
        self._rows = [list(row) for row in rows]
        self._wrap = wrap

    def __str__(self) -> str:
        return text.table(self._header, self._rows, self._wrap)

    def html(self) -> str:
        """A <table>, in which no cell is taken for markup."""
        body = "".join(_row("td", row) for row in self._rows)
        return f"<table><thead>{_row('th', self._header)}</thead><tbody>{body}</tbody></table>"


Section = str | Tabulated


def _row(tag: str, cells: Iterable[object]) -> str:
    each = (f'<{tag} style="text-align: left">{html.escape(text.number(cell))}</{tag}>' for cell in cells)
    return f"<tr>{''.join(each)}</tr>"


def notebook_html(parts: Iterable[str]) -> str:
    """Joins pieces of HTML. The classes keep MathJax from reading a user's dollar signs as the ends of a formula."""
    return f'<div class="jaxepi tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def section_html(section: Section) -> str:
    """A table as such, and text with its line breaks kept."""
    if isinstance(section, Tabulated):
        return section.html()
    return f'<p style="white-space: pre-wrap">{html.escape(section)}</p>'
