"""The filter's algebra against filterpy's."""

import numpy as np
import pytest
from filterpy.kalman import predict, update

from streamion.filter import kalman
from streamion.filter.kalman import Gaussian

STATES, OBSERVED, RAYS = 9, 7, 5


@pytest.fixture
def chance():
    return np.random.default_rng(0)


@pytest.fixture
def prior(chance):
    root = chance.normal(size=(STATES, 20))
    return Gaussian(chance.normal(size=STATES), (root @ root.T).astype("f4"))


def padded(design):
    """The last states are biases, which phase changes do not see."""
    return np.pad(design, ((0, 0), (0, STATES - OBSERVED)))


def assert_same(ours, mean, covariance):
    np.testing.assert_allclose(ours.mean, mean, atol=2e-3)
    np.testing.assert_allclose(ours.covariance, covariance, atol=0.02)


def test_the_time_update_with_phase_changes_equals_filterpy(chance, prior):
    """filterpy carries the earlier states as extra ones."""
    kept, noise = chance.uniform(0.2, 1, STATES), chance.uniform(0.1, 2, STATES)
    old, new = chance.normal(size=(2, RAYS, OBSERVED)).astype("f4")
    variance, innovation = chance.uniform(0.5, 2, RAYS), chance.normal(size=RAYS)
    both = np.vstack([np.diag(kept), np.eye(STATES)])
    x, p = predict(prior.mean, prior.covariance.astype(float), both, np.diag([*noise, *0 * noise]))
    design = np.hstack([padded(new), -padded(old)])
    among = design @ p @ design.T + np.diag(variance)
    x, p = update(x, p, design @ x + innovation, np.diag(variance), design)

    ours, fit = kalman.predict_with_changes(prior, kept, noise, (old, new), innovation, variance)
    assert_same(ours, x[:STATES], p[:STATES, :STATES])
    slopes, expected = np.linalg.solve(among, innovation) @ new, np.diag(new.T @ np.linalg.solve(among, new))
    np.testing.assert_allclose(fit.pulls(new), [slopes**2, expected], rtol=0.02, atol=1e-5)


def test_the_measurement_update_equals_filterpy(chance, prior):
    design, variance = chance.normal(size=(RAYS, STATES)).astype("f4"), chance.uniform(0.5, 2, RAYS)
    innovation = chance.normal(size=RAYS)
    observed = design @ prior.mean + innovation
    theirs = update(prior.mean, prior.covariance.astype(float), observed, np.diag(variance), design)
    assert_same(kalman.observe(prior, design, innovation, variance), *theirs)


def test_the_gain_of_the_phase_update_equals_filterpy(chance):
    design, observed = chance.normal(size=(RAYS, STATES)).astype("f4"), chance.normal(size=RAYS)
    variance, noise = chance.uniform(0.5, 2, RAYS), chance.uniform(0.1, 2, STATES)
    x, p = update(np.zeros(STATES), np.diag(noise), observed, np.diag(variance), design)
    gain, explained = kalman.noise_gain(design, variance, noise)
    np.testing.assert_allclose([gain @ observed, explained], [x, 1 - p.diagonal() / noise], atol=1e-3)


def test_an_observation_of_one_state_can_be_taken_back(prior):
    unit = np.eye(STATES, dtype="f4")[3:4]
    known = kalman.observe(prior, unit, np.array([5 - prior.mean[3]]), np.array([30.0]))
    assert_same(known.without_prior(3, 5.0, 30.0), prior.mean, prior.covariance)


def test_states_come_and_go_without_touching_the_others(prior):
    ours = prior.rearranged(np.array([0, -1, 4]), np.full(3, 7.0), np.full(3, 2.0))
    assert ours.mean.tolist() == [prior.mean[0], 7, prior.mean[4]]
    assert ours.covariance[1].tolist() == [0, 2, 0]
    assert ours.covariance[0, 2] == prior.covariance[0, 4]
