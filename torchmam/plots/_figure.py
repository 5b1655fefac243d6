"""A figure that a notebook can show. Importing this imports Matplotlib."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

_SCREEN_DPI = 100


class InlineFigure(Figure):
    """IPython draws a plain `Figure` only once pyplot has started its backend, which these never do."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue(), {"width": round(self.get_figwidth() * _SCREEN_DPI)}
