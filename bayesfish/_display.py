"""Numbers for people to read, and results as HTML for a notebook."""

import re
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

_MOST_ROWS = 40
_BOX = "border-left: 4px solid {}; padding: 2px 8px; margin: 4px 0; max-width: 60em"


def short(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e12 else f"{value:#.3g}"


def as_html(
    title: str, tables: Mapping[str, Any], notes: Iterable[str] = (), warnings: Iterable[str] = ()
) -> str:
    """The warnings stand first, then each data frame under its caption, and then the notes."""
    parts = [f"<p><strong>{_prose(title)}</strong></p>"]
    parts += [
        f'<div style="{_BOX.format("#D55E00")}"><strong>Warning:</strong> {_prose(text)}</div>'
        for text in warnings
    ]
    for caption, table in tables.items():
        if table is not None and len(table):
            parts += [f"<p>{_prose(caption)}</p>"] * bool(caption)
            parts.append(
                table.to_html(
                    index=False, border=0, float_format=short, na_rep="", max_rows=_MOST_ROWS
                )
            )
    parts += [f'<div style="{_BOX.format("#999999")}">{_prose(text)}</div>' for text in notes]
    return f'<div class="bayesfish tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _prose(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))
