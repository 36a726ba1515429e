"""Every method on the same weeks of the built-in feeder, with field-grade meters.

python benchmarks/methods.py [SEEDS]

It plots to build/studies/methods.html.
"""

from __future__ import annotations

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from accuracy import STEP_S, errors, ranges
from plotly.subplots import make_subplots
from study import save_plot

import feederlens
from feederlens.workflows.estimate import METHODS


def main() -> None:
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    feeder, seeds = feederlens.cigre_feeder(), range(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
    weeks = [feederlens.simulate(feeder, step_s=STEP_S, seed=seed).readings for seed in seeds]
    print("| Method | What-if (V) | Path resistance (%) | Time (s) | Models with a doubt |")
    print("|---|---|---|---|---|")
    titles = ("What-if error (V)", "Error in path resistance (%)", "Time (s)")
    figure = make_subplots(1, len(titles), subplot_titles=titles)
    for method in METHODS:
        rows, doubted = [], 0
        for seed, readings in zip(seeds, weeks, strict=True):
            start = time.perf_counter()
            model = feederlens.estimate(feeder, readings, method=method, relearn=True).model
            seconds = time.perf_counter() - start
            rows.append([*errors(feeder, model, seed), seconds])
            doubted += bool(model.doubts)
        print(f"| `{method}` | {ranges(np.array(rows))} | {doubted} of {len(weeks)} |", flush=True)
        for col, values in enumerate(zip(*rows, strict=True), 1):
            style = {"mode": "markers", "marker_color": "#0072b2", "showlegend": False}
            figure.add_scatter(x=[method] * len(values), y=values, row=1, col=col, **style)
    figure.update_yaxes(rangemode="tozero").update_layout(title="Every method: a dot for each week")
    save_plot(figure, Path("build/studies/methods.html"))


if __name__ == "__main__":
    main()
