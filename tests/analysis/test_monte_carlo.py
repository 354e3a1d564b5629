import os

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from mrest_plugin import InputError, monte_carlo


def study(runs=12, **options):
    # Lambdas travel to workers by value, so those need not import this module.
    estimators = {
        "mean": lambda data: {"error": abs(data.mean()), "ends": data[[0, -1]], "pid": os.getpid()},
        "median": lambda data: {"error": abs(np.median(data))},
    }
    return monte_carlo(lambda rng: rng.normal(size=9), estimators, runs, **options)


def assert_same_scores_from_other_processes(parallel):
    serial = study().scores["mean"]
    assert_frame_equal(parallel.drop(columns="pid"), serial.drop(columns="pid"), check_exact=True)
    assert os.getpid() not in set(parallel["pid"])


def test_statistics_match_scipy():
    result = study(200)
    mean, median = (result.scores[name]["error"] for name in ("mean", "median"))
    assert list(result.mean.columns) == ["error", "ends[0]", "ends[1]", "pid"]
    assert result.standard_error.loc["mean", "error"] == pytest.approx(stats.sem(mean))
    assert result.std.loc["mean", "error"] == pytest.approx(np.std(mean, ddof=1))
    paired = result.difference("median", "mean").loc["error"]
    assert paired["difference"] / paired["standard_error"] == pytest.approx(
        stats.ttest_rel(median, mean).statistic
    )
    draws = np.random.default_rng(0).integers(200, size=(4000, 200))
    ratios = median.to_numpy()[draws].mean(1) / mean.to_numpy()[draws].mean(1)
    assert paired["relative"] == pytest.approx(median.mean() / mean.mean() - 1)
    assert paired["relative_error"] == pytest.approx(ratios.std(), rel=0.05)
    assert f"{mean.mean():.4g} +- {stats.sem(mean):.2g}" in str(result)


def test_runs_depend_on_the_seed_and_their_number_only():
    first = study(5, seed=3).scores["median"]
    assert_frame_equal(study(8, seed=3).scores["median"][:5], first)
    assert not set(study(5, seed=4).scores["median"]["error"]) & set(first["error"])
    data = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(2,))).normal(size=9)
    assert first["error"][2] == abs(np.median(data))


def test_worker_processes_give_the_same_result():
    assert_same_scores_from_other_processes(study(n_jobs=2).scores["mean"])


def test_a_backend_that_cannot_stream_results_still_serves():
    with parallel_config(backend="multiprocessing"):
        assert_frame_equal(study(n_jobs=1).scores["median"], study().scores["median"])


def test_a_dask_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    loopback = "127.0.0.1"
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host=loopback,
            dashboard_address=None,
            # Even with no dashboard the scheduler serves HTTP, by default on the fixed port 8787.
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{loopback}:0"},
        ) as cluster,
        distributed.Client(cluster),
        parallel_config(backend="dask"),
    ):
        assert cluster.scheduler_address.startswith(f"tcp://{loopback}:")
        scores = study().scores["mean"]
    assert_same_scores_from_other_processes(scores)


def test_an_estimator_cannot_spoil_the_data_of_the_next():
    estimators = {"spoils": lambda data: data.pop(), "reads": len}
    assert monte_carlo(lambda rng: [1, 2], estimators, 2).mean.loc["reads", "score"] == 2


def test_failures_are_raised_or_counted():
    estimators = {
        "sound": float,
        "raises": lambda value: 1 / (value % 2),
        "diverges": lambda value: np.inf,
    }

    def draw(rng):
        return int(rng.integers(100))

    with pytest.raises(ZeroDivisionError, match=r"estimator 'raises', run \d"):
        monte_carlo(draw, {"raises": estimators["raises"]}, 10)
    with pytest.raises(InputError, match="'diverges' must return finite scores"):
        monte_carlo(draw, {"diverges": estimators["diverges"]}, 10)
    result = monte_carlo(draw, estimators, 10, on_failure="record")
    values = result.scores["sound"]["score"]
    assert list(result.failures["raises"]) == list(values.index[values % 2 == 0])
    assert len(result.failures["diverges"]) == 10
    odd = values[values % 2 == 1]
    assert_allclose(result.difference("raises", "sound")["relative"], 1 / odd.mean() - 1)
    assert str(result).splitlines()[-1].split() == ["diverges", "10"]


def test_the_progress_bar_shows_on_request_only(capsys):
    study()
    assert capsys.readouterr() == ("", "")
    study(progress=True)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"simulate": 3}, "simulate must be"),
        ({"estimators": [abs]}, "dict of functions"),
        ({"estimators": {"a": lambda data: None}}, "'a' must return a number"),
        ({"estimators": {"a": lambda data: {data: 1}}}, "same scores in every run"),
        ({"runs": 0}, "runs must be"),
        ({"seed": None}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"on_failure": "skip"}, "on_failure must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    good = {"simulate": lambda rng: rng.normal(), "estimators": {"a": abs}, "runs": 2}
    with pytest.raises(InputError, match=message):
        monte_carlo(**good | arguments)
