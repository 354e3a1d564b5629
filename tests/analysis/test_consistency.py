import numpy as np
import pytest
from scipy.signal import lfilter

from mrest_plugin import InputError
from mrest_plugin.analysis.consistency import (
    error_consistency,
    normalised_error,
)
from mrest_plugin.core.readings import Innovation
from mrest_plugin.running.residuals import channel_consistency, innovation_table


def judge(z, rejected=False, below=False):
    flags = (np.broadcast_to(flag, len(z))[:, None] for flag in (rejected, below))
    records = [
        Innovation(float(t), ("y",), np.array([3 * value]), np.array([[9.0]]), refused, censored)
        for t, (value, refused, censored) in enumerate(zip(z, *flags, strict=True))
    ]
    return channel_consistency(innovation_table(records)).loc["y"]


WHITE = np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize(
    ("z", "verdict"),
    [
        (WHITE, "consistent"),
        (1.5 * WHITE, "overconfident"),
        (0.6 * WHITE, "underconfident"),
        (0.9 * WHITE + 0.45, "biased"),
        (lfilter([0.8], [1, -0.6], WHITE), "correlated"),
        (WHITE[:3], "too few readings"),
        (np.array([9.0, -9.0]), "overconfident"),
    ],
)
def test_verdicts(z, verdict):
    row = judge(z)
    assert row["verdict"] == verdict
    assert row["rms"] == pytest.approx(np.sqrt(np.mean(z**2)))


def test_the_margin_is_a_least_departure_and_does_not_widen_the_tests():
    short = WHITE[:69] - WHITE[:69].mean()
    short /= short.std()
    assert judge(1.33 * short)["verdict"] == "overconfident"  # chi-square gives 1e-4
    assert judge(0.75 * short)["verdict"] == "underconfident"  # 1e-3
    assert judge(0.93 * short + 0.37)["verdict"] == "biased"  # 2e-3
    assert judge(1.08 * np.random.default_rng(3).normal(size=20000))["verdict"] == "consistent"


def test_false_alarms_are_rare_on_short_logs():
    rng = np.random.default_rng(1)
    assert (
        np.mean([judge(rng.normal(size=15))["verdict"] != "consistent" for _ in range(150)]) < 0.04
    )


def test_censoring_does_not_look_like_bias():
    row = judge(np.maximum(WHITE, 0.3), below=WHITE < 0.3)
    assert row["verdict"] == "consistent"
    assert row["rms"] == pytest.approx(1, abs=0.06)


def test_a_gate_hides_an_outlier_but_not_overconfidence():
    z = np.append(WHITE[:50], 40.0)
    assert judge(z, rejected=z > 5)[["outliers", "verdict"]].tolist() == [1, "consistent"]
    assert judge(3 * WHITE, rejected=abs(3 * WHITE) > 2)["verdict"] == "overconfident"


def test_a_repeated_channel_is_whitened():
    S, y, no = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -2.0]), np.zeros(2, bool)
    table = innovation_table([Innovation(0.0, ("a", "a"), y, S, no, no)])
    np.testing.assert_allclose(table["normalised"], np.linalg.solve(np.linalg.cholesky(S), y))


def test_normalised_error_against_the_truth():
    rng = np.random.default_rng(2)
    root = np.diag([1e-6, 1.0, 1e6]) @ rng.normal(size=(3, 3))
    white = rng.normal(size=(60, 40, 3))
    errors, P = white @ root.T, np.broadcast_to(root @ root.T, (60, 40, 3, 3))
    np.testing.assert_allclose(normalised_error(errors, P), (white**2).mean(axis=-1), rtol=1e-8)
    result = error_consistency(errors, P)
    assert result.verdict == "consistent"
    assert result.coverage == pytest.approx(0.95, abs=0.015)
    assert error_consistency(errors, P / 2).verdict == "overconfident"
    assert error_consistency(errors, P * 2).verdict == "underconfident"
    errors[0] *= 100  # one run diverges
    assert error_consistency(errors, P).verdict == "overconfident"
    assert normalised_error([2.0, 0.0], np.diag([1.0, 0.0])) == 4
    with pytest.raises(InputError, match="shapes"):
        normalised_error(errors, P[0])
