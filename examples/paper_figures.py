"""Redraw the eight panels of Figures 1 and 2 of Bayraktar and Sezer.

Usage: python paper_figures.py [FOLDER]
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from pdisorder import paper, plot, value_iteration


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number in "12":
        figure = Figure(figsize=(10, 8.5), layout="constrained")
        for row, panels in enumerate(("ab", "cd")):
            model, cost = paper.examples()[number + panels]
            value = value_iteration(model, delay_cost=cost)
            left, right = (figure.add_subplot(2, 2, 2 * row + i) for i in (1, 2))
            rates = f"rate {model.rate_before:g} to {model.rate_after:g}"
            plot.flow(value, rng=4, ax=left).set_title(f"({panels[0]}) {rates}: paths")
            plot.value_function(value, ax=right).set_title(f"({panels[1]}) the value function")
        figure.savefig(folder / f"figure-{number}.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
