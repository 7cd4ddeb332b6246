"""Draw the pictures of the manual: ``python examples/gallery.py [folder]``."""

import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import robust_xp as rx


def panels(n_columns: int, n_rows: int = 1, width: float = 4.5, height: float = 3.6):
    size = n_columns * width, n_rows * height
    return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained")


def gallery() -> Iterator[tuple[str, Figure]]:
    stars, hbk, bushfire = rx.datasets.stars(), rx.datasets.hbk(), rx.datasets.bushfire()

    figure, ax = panels(1, width=6.4, height=4.2)
    rx.plot.fitted_line(rx.mm_regression(stars.X, stars.y), ax=ax)
    ax.set(xlabel="Log surface temperature", ylabel="Log light intensity")
    yield "stars", figure

    figure, (left, right) = panels(2)
    fit = rx.mm_regression(hbk.X, hbk.y)
    rx.plot.residuals(fit, ax=left)
    rx.plot.outlier_map(fit, ax=right)
    yield "residuals", figure

    figure, (left, right) = panels(2)
    calls = rx.datasets.telephone()
    fit = rx.mm_regression(calls.X, calls.y)
    rx.plot.fitted_line(fit, ax=left).set(xlabel="Year", ylabel="Calls")
    rx.plot.residuals_vs_fitted(fit, ax=right)
    yield "fitted", figure

    figure, axes = panels(2, 2, height=3.3)
    rx.plot.diagnostics(rx.cov_regression(hbk.X, hbk.y), ax=axes)
    yield "diagnostics", figure

    figure, (left, right) = panels(2)
    fit = rx.stahel_donoho(bushfire.X)
    rx.plot.distance_distance(fit, ax=left)
    rx.plot.f_qq(fit, ax=right)
    yield "distances", figure

    figure, ax = panels(1, width=5.5, height=4)
    rx.plot.ellipses(rx.s_covariance(np.column_stack([stars.X, stars.y])), ax=ax)
    ax.set(xlabel="Log surface temperature", ylabel="Log light intensity")
    yield "ellipses", figure

    figure, (left, right) = panels(2, height=4)
    breakdowns, efficiencies = np.linspace(0.5, 0.01, 50), np.linspace(0.5, 0.99, 50)
    rx.plot.monitoring(rx.monitor(rx.s_regression, stars.X, stars.y, breakdown=breakdowns), ax=left)
    rx.plot.monitoring(rx.monitor(rx.mm_covariance, bushfire.X, efficiency=efficiencies), ax=right)
    yield "monitoring", figure

    figure, axes = panels(2, 2, height=3)
    for ax, curve in zip(axes.flat, ["rho", "psi", "weight"], strict=False):
        rx.plot.loss_curves(curve=curve, ax=ax)
    rx.plot.efficiency(ax=axes[1, 1])
    yield "losses", figure


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in gallery():
        file = folder / f"{name}.png"
        figure.savefig(file, dpi=100)
        plt.close(figure)
        # A palette makes the file a third of the size.
        Image.open(file).convert("RGB").quantize(128).save(file, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images")
