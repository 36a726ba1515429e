"""What the papers' studies share: their options, and where their plots go."""

from __future__ import annotations

import argparse
from pathlib import Path

import plotly.graph_objects as go


def study_parser(docstring: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("build/studies"), help="the folder for the plot")
    return parser


def save_plot(figure: go.Figure, path: Path) -> None:
    """As one file, which opens offline."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.update_layout(template="plotly_white")
    figure.write_html(path, include_plotlyjs=True)
