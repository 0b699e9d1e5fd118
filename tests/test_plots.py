"""What the plots show, and that their labels can be read."""

import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pointmass import Density, Dynamics, InputError, Measurement, run_filter

SYSTEM = (Density.gaussian(0, 1), Dynamics(0.8, 0.3), Measurement(1, 0.5))
Z = np.random.default_rng(0).normal(size=60).round(2)
LABELS = {
    "text": pd.Index([f"week {week} of 2024" for week in range(60)]),
    "categories": pd.CategoricalIndex([f"$lot {lot}$" for lot in range(60)]),
    "two levels": pd.MultiIndex.from_product([range(2000, 2015), ["spring", "summer", "autumn", "winter"]]),
    "dates": pd.date_range("2024-01-01", periods=60),
    "date objects": pd.Index([datetime.date(2024, 1, 1) + datetime.timedelta(days) for days in range(60)]),
}
LINE = "prior: {mean: 0, covariance: 1}\ndynamics: {f: 0.8, noise: 0.3}\n"
PLANE = "state: [place, speed]\nprior: {mean: [0, 0], covariance: 1}\ndynamics: {f: 0.8, noise: 0.3}\n"


def shown_labels(panel):
    low, high = panel.get_xlim()
    return [label for label in panel.get_xticklabels() if label.get_text() and low <= label.get_position()[0] <= high]


def dots_by_panel(figure):
    found = {}
    for panel in figure.axes:
        for line in panel.lines:
            if line.get_linestyle() == "None":
                values = np.asarray(line.get_ydata())
                found.setdefault(panel.get_ylabel(), []).extend(values[~np.isnan(values)])
    return found


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_time_do_not_run_into_each_other(kind):
    results = run_filter(*SYSTEM, dict.fromkeys("ab", pd.Series(Z, LABELS[kind])), check=True)
    for figure in (results["a"].plot(times=LABELS[kind]), results["a"].plot_residuals(), results.plot()):
        figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in shown_labels(figure.axes[0])]
        assert boxes
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_text_index_labels_its_own_steps():
    figure = run_filter(*SYSTEM, pd.Series(Z, LABELS["text"])).plot()
    figure.draw_without_rendering()
    labels = shown_labels(figure.axes[0])
    assert len(labels) >= 3
    assert all(label.get_text() == f"week {label.get_position()[0]:.0f} of 2024" for label in labels)


@pytest.mark.parametrize(
    ("system", "options", "expected"),
    [
        (LINE + "measurement: {h: 1, noise: 1}", ["--columns", "a", "--forecast", 2], {"x": [1, 2, 0, 3]}),
        (LINE + "measurement: {h: 5, noise: 1}", ["--columns", "a"], {"a": [1, 2, 0, 3]}),
        (
            PLANE + "measurement: {h: [[1, 1], [0, 1]], noise: 1}",
            ["--columns", "a", "b"],
            {"a": [1, 2, 0, 3], "speed": [4, 5, 6]},
        ),
        (LINE + "measurement: {h: 1, noise: 1}", ["--columns", "a", "--by", "site"], {"": [1, 2, 0, 3]}),
        (LINE + "measurement: {h: 5, noise: 1}", ["--columns", "a", "--by", "site"], {"": [1, 2], "a (dots)": [0, 3]}),
    ],
)
def test_the_command_line_plots_each_measurement_on_its_scale(system, options, expected, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figures = []
    monkeypatch.setattr("pointmass._storage.pictures.save_figure", lambda figure, path: figures.append(figure))
    Path("system.yaml").write_text(system)
    Path("z.csv").write_text("site,a,b\nnorth,1,4\nnorth,2,\nsouth,0,5\nsouth,3,6\n")
    cli("filter", "system.yaml", "z.csv", "--plot", "z.png", *options)
    assert dots_by_panel(figures[0]) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurements": [1, 2, 3]}, "at most 2 steps"),
        ({"measurements": [1, 2], "measured_axes": [1]}, "measured_axes must list 1"),
        ({"times": [1]}, "each of the 2 steps"),
    ],
)
def test_what_does_not_fit_the_estimates_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        run_filter(*SYSTEM, Z[:2]).plot(**options)
