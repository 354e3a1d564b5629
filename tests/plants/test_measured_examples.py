"""The two examples on measured logs, and the yeast one on a long, untidy simulated run."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mrest_plugin.models.dompc.functions import ModelFunctions
from mrest_plugin.plants import yeast

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    """Run an example. Return its last line, and the last number of each row of its table."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        lines = capsys.readouterr().out.splitlines()
        rows = (
            re.fullmatch(r" *([A-Za-z, ]+?) [ \d.]*?(\d+\.\d+)(?: g/L)?", line) for line in lines
        )
        return lines[-1], {row[1]: float(row[2]) for row in rows if row}

    return run


def test_temperature_rig(example, measured_data):
    last, scores = example("tclab", *sorted((measured_data / "tclab").glob("*.csv")))
    assert last == f"RMSE {scores['Kalman filter']:.3f} K"
    assert max(scores["Kalman filter"], scores["MHE"]) <= 0.45
    baselines = [scores[n] for n in ("hold the last value", "fuse it as if current", "model alone")]
    assert baselines == pytest.approx([7.27, 4.02, 1.87], abs=0.01)


def test_yeast(example, measured_data):
    ours = []
    for run, glucose, biomass, feed_on, baselines in (
        ("F5", 1.5, 0.6722, 0.133, [4.34, 1.53]),
        ("F7", 1.0, 0.9142, 0.3, [5.71, 1.74]),
    ):
        options = "--glucose", glucose, "--biomass", biomass, "--feed-on", feed_on
        last, scores = example("yeast_fed_batch", measured_data / "yeast" / run, *options)
        assert [scores["hold the last assay"], scores["model alone"]] == pytest.approx(
            baselines, abs=0.011
        )
        ours.append(float(re.fullmatch(r"RMSE (\S+) g/L", last)[1]))
    assert np.mean(ours) < 1.2


def write_long_run(folder):
    """49 h in which the yield halves, with a late CO2 start, a gap, a blunder and two midnights."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2020-12-02 09:30")
    plant, x = ModelFunctions(yeast.make_model(), 1 / 30), [1.5, 0.8, 0, 0.5, 1]
    sampled = [*range(0, 240, 20), *range(690, 900, 40), *range(1400, 1471, 35)]
    assays, gas = (
        ["ts;t;cX;cS;cE;cGly"],
        ["Task", "Date;Time [min];Concentration [Vol.%];Pressure [Bar]"],
    )
    for k in range(1471):
        p = {"growth": np.interp(k / 30, [24, 40], [1, 0.5]), "gain": 0.7}
        co2, *values = plant.output(x, p=p) * rng.normal(1, 0.03, 4)
        time = start + pd.Timedelta(minutes=2 * k)
        if k > 90 and not 400 < k < 520:
            stamp = f"{time:%d.%m.%Y %H:%M:%S}".removesuffix(" 00:00:00")
            gas.append(f"{stamp};{2 * k:6.2f};{co2:7.3f};;1.010")
        if k in sampled:
            values[1] *= 10 if k == 40 else 1
            cells = ["NA" if k in (0, 100) else f"{v:.3f}" if v > 0.1 else "0" for v in values]
            assays.append(";".join([f"{time:%d.%m.%Y %H:%M}", f"{k / 30}", *cells, "NA"]))
        x = plant.step(x, u=[yeast.FEED, 0.004 * 30 * (k in sampled)], p=p)
    (folder / "offline.csv").write_text("\n".join(assays))
    (folder / "CO2.dat").write_text("\n".join(gas))


@pytest.mark.parametrize("estimator", ["ekf", "ukf", "mhe"])
def test_yeast_on_a_long_untidy_run(example, tmp_path, estimator):
    write_long_run(tmp_path)
    options = "--glucose", 1.5, "--biomass", 0.8, "--feed-on", 0, "--estimator", estimator
    _, scores = example("yeast_fed_batch", tmp_path, *options)
    assert scores[estimator.upper()] < min(
        scores["model alone"], scores["model with samples drawn"]
    )


def test_yeast_starts_at_the_first_row_whatever_the_columns(example, tmp_path, capsys):
    write_long_run(tmp_path)
    path = tmp_path / "offline.csv"
    options = tmp_path, "--glucose", 1.5, "--biomass", 0.8, "--feed-on", 0, "--quick"
    expected = example("yeast_fed_batch", *options)
    table = pd.read_csv(path, sep=";", dtype=str)  # its first row has no assay
    table[["cE", "cS", "cX", "ts"]].to_csv(path, sep=";", index=False)
    assert example("yeast_fed_batch", *options) == expected
    table.drop(columns="ts").to_csv(path, sep=";", index=False)
    with pytest.raises(SystemExit):
        example("yeast_fed_batch", *options)
    assert "has no dates" in capsys.readouterr().err


def test_cascaded_tanks_on_a_part_that_was_not_fitted(example, measured_data, tmp_path):
    record = pd.read_csv(measured_data / "tanks" / "estimation.csv")
    record[:766].to_csv(tmp_path / "fit.csv", index=False)
    record[766:].to_csv(tmp_path / "score.csv", index=False)
    last, _ = example("cascaded_tanks", "fit.csv", "score.csv")
    assert float(re.fullmatch(r"RMSE (\S+)", last)[1]) < 0.5  # holding the last level gives 1.6
