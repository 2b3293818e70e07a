"""Pieces of the short texts and the HTML in which objects show themselves in a notebook.

Every function that returns HTML escapes the text that it is given.
"""

from collections.abc import Iterable, Sequence
from html import escape

_LONGEST_LISTING = 60  # characters
# Backgrounds are translucent and the text keeps its colour, so that light and dark themes both work.
_CELL = "padding:2px 10px;text-align:{};vertical-align:top"
_BOX = "margin:4px 0;padding:4px 10px;max-width:60em;border-left:4px solid {0};background:{0}22"
_RED, _AMBER, _GREY = "#d32f2f", "#e69500", "#888888"


def counted(count: int, thing: str) -> str:
    """Such as "1 site" or "1,200 sites"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listing(names: Iterable[object]) -> str:
    """The names on one line, cut short if they are many or long."""
    text = " ".join(", ".join(map(str, names)).split())
    return text if len(text) <= _LONGEST_LISTING else f"{text[: _LONGEST_LISTING - 3]}..."


def html_page(heading: str, *parts: str) -> str:
    """`parts` are HTML. The classes keep Jupyter from reading a user's dollar signs as mathematics."""
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f'<div style="font-weight:bold;margin-bottom:4px">{escape(heading)}</div>{"".join(parts)}</div>'
    )


def html_table(titles: Sequence[str], rows: Iterable[Iterable[str]], align: str = "right") -> str:
    """A long table scrolls. Without `titles` it has no head."""

    def row_of(cells: Iterable[str], tag: str) -> str:
        tagged = (f'<{tag} style="{_CELL.format(align)}">{escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(tagged)}</tr>"

    head = f"<thead>{row_of(titles, 'th')}</thead>" if titles else ""
    body = "".join(row_of(cells, "td") for cells in rows)
    return (
        '<div style="max-height:32em;overflow:auto;margin-bottom:4px">'
        f'<table style="margin:0;table-layout:auto">{head}<tbody>{body}</tbody></table></div>'
    )


def html_doubts(texts: Iterable[str]) -> str:
    return _boxes("Doubtful", texts, _RED)


def html_warnings(texts: Iterable[str]) -> str:
    return _boxes("Warning", texts, _AMBER)


def html_notes(texts: Iterable[str], label: str = "Note") -> str:
    return _boxes(label, texts, _GREY)


def _boxes(label: str, texts: Iterable[str], colour: str) -> str:
    return "".join(
        f'<div style="{_BOX.format(colour)}"><b>{escape(label)}:</b> {escape(text)}</div>' for text in texts
    )
