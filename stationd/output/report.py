"""A self-contained HTML page of text, tables and charts."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from drivers.errors import InputError
from stationd.output.terminal import cell

_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1b2430;max-width:68rem;margin:2rem auto;padding:0 1rem}
h2{margin-top:2.2rem}div.table{overflow-x:auto}table{border-collapse:collapse;margin:1rem 0}
td,th{padding:.35rem .8rem;border-bottom:1px solid #d8dee6;text-align:right;font-variant-numeric:tabular-nums}
td:first-child,th:first-child{text-align:left}
"""


class Report:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def section(self, heading: str, text: str = "") -> None:
        self._parts.append(f"<h2>{escape(heading)}</h2>")
        if text:
            self.text(text)

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        def line(tag: str, values: Sequence[object]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values) + "</tr>"

        body = "".join(line("td", row) for row in rows)
        self._parts.append(f'<div class="table"><table>{line("th", columns)}{body}</table></div>')

    def chart(self, figure: Any, height: int = 380) -> None:
        """Add a plotly figure."""
        figure.update_layout(template="plotly_white", height=height, margin={"t": 50, "b": 50, "r": 20})
        self._parts.append(
            figure.to_html(
                full_html=False,
                include_plotlyjs=False,
                div_id=f"chart{len(self._parts)}",
                config={"displaylogo": False},
            )
        )

    def write(self, path: Path) -> None:
        page = (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width,initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
            f"<h1>{self._title}</h1>{''.join(self._parts)}</html>"
        )
        try:
            path.write_text(page, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path}: cannot write the report: {error.strerror}") from error
