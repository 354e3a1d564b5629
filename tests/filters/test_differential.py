"""Random filterpy programs give filterpy's results, and the same again when a reading is late."""

import copy

import numpy as np
import pytest

from tests.filters.programs import HOSTS, OWN_ATTRIBUTES, Program, clip_points

SEEDS = [*range(25), 49]  # 49 sets an R that predict derives, and then updates twice


def assert_same(ours, host, names, tolerance):
    for name in names:
        mine, theirs = (np.array(getattr(kf, name), float) for kf in (ours, host))
        assert mine.shape == theirs.shape, name
        np.testing.assert_allclose(mine, theirs, tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("way", ["swapped", "mixin"])
@pytest.mark.parametrize("kind", HOSTS)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_program_gives_filterpys_results(kind, way, seed):
    program, rng = Program(kind, way, seed), np.random.default_rng(seed)
    host, ours = program.filters()

    def both(call, *names):
        assert call(ours) == call(host)
        # filterpy keeps a float32 Q or P in single precision through part of its arithmetic.
        assert_same(ours, host, ("x", "P", "x_prior", "P_prior", *names, *OWN_ATTRIBUTES), 2e-6)
        assert ours.gain.used == host.gain.used

    for _ in range(2 if kind == "enkf" else 10):  # exact readings soon leave an ensemble no spread
        both(program.write(rng, to_estimate=True))
        both(program.predict(rng))
        both(program.write(rng, to_estimate=kind != "ukf"))
        if kind == "ukf" and rng.random() < 0.2:
            both(clip_points)
        for _ in range(rng.choice([0, 1, 1, 2 if kind in ("kf", "ekf") else 1])):
            shown = (
                ("S", "K") if kind == "enkf" else ("y", "S", "K", "log_likelihood", "mahalanobis")
            )
            both(program.update(rng), *shown)
        if kind == "kf" and rng.random() < 0.2:
            both(lambda kf: kf.update(None))
            assert not ours.y.any()
        if rng.random() < 0.2:
            ours = copy.deepcopy(ours)


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf"])
@pytest.mark.parametrize("seed", SEEDS)
def test_under_the_mixin_a_late_reading_gives_filterpys_punctual_result(kind, seed):
    program, rng = Program(kind, "mixin", seed), np.random.default_rng(seed)
    program.step_habits = None  # `predict_x` alone sees the attributes as they were
    host, ours = program.filters()
    missed, write = rng.integers(4), program.write(rng, to_estimate=False)
    write(host), write(ours)
    for k in range(7):
        predict, update = program.predict(rng), program.update(rng)
        for kf in (host, ours):
            kf.gain.value = 1 + 0.1 * k
            predict(kf)
            if k == missed and kf is ours:
                late, t = update, ours.t
            else:
                update(kf)
    ours.gain.value = 1 + 0.1 * missed
    late(ours, t=t)
    assert_same(ours, host, ("x", "P", *OWN_ATTRIBUTES), 2e-6)
