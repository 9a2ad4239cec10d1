from functools import partial

import numpy as np
import pytest
from filterpy.kalman import predict, update
from scipy import sparse

from streamion.filter import kalman, synthesis
from streamion.filter.design import FEW_RAYS, Design
from streamion.filter.field import SHAPES, Basis
from streamion.filter.kalman import Information
from streamion.filter.observations import observation_matrix
from streamion.gnss.harmonics import basis
from streamion.gnss.maps import IONEX_GRID

BIASES, FIELD, WEIGHTS, RAYS = 5, 7, 4, 12


class Plain:
    def __init__(self, design):
        self.normal, self.combined = partial(Information.of, design), lambda rows: rows @ design


@pytest.fixture
def chance():
    return np.random.default_rng(0)


def covariance(chance, size):
    root = chance.normal(size=(size, 2 * size))
    return root @ root.T


def solved(information):
    factor = kalman.factorise(information.matrix)
    return kalman.solve(factor, information.vector), kalman.invert(factor)


def test_steps_of_levels_and_changes_equal_filterpy(chance):
    """filterpy carries the last step's field as extra states, so that it can observe changes too."""
    size = BIASES + FIELD
    expected, expected_covariance = chance.normal(size=size), covariance(chance, size)
    mean, matrix = expected.copy(), np.linalg.inv(expected_covariance)
    for _ in range(6):
        keep, noise = chance.uniform(0.2, 1, FIELD), chance.uniform(0.1, 2, FIELD)
        mapping, design = chance.normal(size=(WEIGHTS, FIELD)), chance.normal(size=(RAYS, WEIGHTS))
        biases, spanning = (
            np.eye(BIASES)[chance.integers(BIASES, size=RAYS)],
            chance.normal(size=(RAYS, 2 * FIELD)),
        )
        levels, changes = chance.normal(size=(2, RAYS))

        predicted = np.append(mean[:BIASES], keep * mean[BIASES:])
        spanned = Information.of(spanning, changes - spanning @ np.append(mean[BIASES:], predicted[BIASES:]))
        information = kalman.predict(matrix, keep, noise, spanned)
        level_design = np.hstack([biases, design @ mapping])
        observed = kalman.observe(sparse.csr_array(biases), Plain(design), levels - level_design @ predicted)
        kalman.accumulate(information, observed, sparse.csr_array(mapping))
        correction, ours = solved(information)
        mean, matrix = predicted + correction, information.matrix

        transition = np.vstack([np.diag(np.append(np.ones(BIASES), keep)), np.eye(size)[BIASES:]])
        process = np.diag(np.concatenate([np.zeros(BIASES), noise, np.zeros(FIELD)]))
        both = np.block(
            [
                [level_design, np.zeros((RAYS, FIELD))],
                [np.zeros((RAYS, BIASES)), np.roll(spanning, FIELD, axis=1)],
            ]
        )
        x, p = predict(expected, expected_covariance, transition, process)
        x, p = update(x, p, np.append(levels, changes), np.eye(2 * RAYS), both)
        expected, expected_covariance = x[:size], p[:size, :size]

        np.testing.assert_allclose(mean, expected, atol=1e-9)
        np.testing.assert_allclose(ours, expected_covariance, atol=1e-9)


def test_drift_adds_to_the_variance_of_the_leading_states(chance):
    before, noise = covariance(chance, 9), chance.uniform(0.1, 2, 4)
    after = np.linalg.inv(kalman.drift(np.linalg.inv(before), noise))
    np.testing.assert_allclose(after, before + np.diag(np.append(noise, np.zeros(5))), atol=1e-9)


def test_states_leave_and_enter_without_moving_the_others(chance):
    before = Information(covariance(chance, 6), chance.normal(size=6))
    after = kalman.admit(kalman.forget(before, np.array([0, 3])), np.array([False, True]), np.array([4.0]))
    (old_mean, old), (mean, new) = solved(before), solved(after)
    np.testing.assert_allclose(mean, np.insert(old_mean[[1, 2, 4, 5]], 1, 0), atol=1e-12)
    np.testing.assert_allclose(new.diagonal(), np.insert(old.diagonal()[[1, 2, 4, 5]], 1, 4), atol=1e-12)


def test_local_biases_are_eliminated_as_if_they_had_been_states(chance):
    shared, local = (np.eye(3)[np.arange(RAYS) // every % 3] * 2 for every in (1, 4))
    design, residual = chance.normal(size=(RAYS, WEIGHTS)), chance.normal(size=RAYS)
    expected = kalman.forget(Information.of(np.hstack([local, shared, design]), residual), np.arange(3))
    unused = np.zeros((RAYS, 1))
    ours = kalman.observe(
        sparse.csr_array(shared), Plain(design), residual, sparse.csr_array(np.hstack([local, unused]))
    )
    np.testing.assert_allclose(ours.matrix, expected.matrix, atol=1e-10)
    np.testing.assert_allclose(ours.vector, expected.vector, atol=1e-10)


def test_separated_sums_equal_the_plain_harmonics(chance):
    plain = basis(*IONEX_GRID.nodes_rad)
    coefficients, values = chance.normal(size=len(plain)), chance.normal(size=plain.shape[1])
    spread = covariance(chance, len(plain))
    np.testing.assert_allclose(synthesis.synthesise(coefficients), coefficients @ plain, atol=1e-9)
    np.testing.assert_allclose(synthesis.analyse(values), plain @ values, atol=1e-8)
    np.testing.assert_allclose(synthesis.variance(spread), np.sum(plain * (spread @ plain), axis=0))


@pytest.mark.parametrize("rays", [0, FEW_RAYS, FEW_RAYS + 1])
def test_sums_between_nodes_equal_the_products_of_whole_designs(chance, rays):
    harmonics = basis(*IONEX_GRID.nodes_rad)
    nodes, designs, wholes = harmonics.shape[1], [], []
    for _ in range(2):
        shapes, amplitude = chance.normal(size=(SHAPES, nodes)), chance.uniform(0.5, 2, nodes)
        rows = observation_matrix(
            chance.uniform(-1.57, 1.57, rays), chance.uniform(-3.2, 3.2, rays), np.ones(rays)
        )
        factor = chance.normal(size=rays)
        designs.append(Design.of(Basis(0, np.zeros(nodes), shapes, amplitude, amplitude), rows, factor))
        wholes.append(factor[:, None] * (rows @ np.vstack([shapes, amplitude * harmonics]).T))
    residual, mixing = chance.normal(size=rays), chance.normal(size=(3, rays))
    normal = designs[0].normal(residual)
    np.testing.assert_allclose(normal.matrix, wholes[0].T @ wholes[0], atol=1e-9)
    np.testing.assert_allclose(normal.vector, residual @ wholes[0], atol=1e-9)
    np.testing.assert_allclose(designs[0].crossed(designs[1]), wholes[0].T @ wholes[1], atol=1e-9)
    np.testing.assert_allclose(designs[0].combined(sparse.csr_array(mixing)), mixing @ wholes[0], atol=1e-9)


def test_rays_read_the_map_as_its_users_do_at_the_poles_and_the_date_line_too(chance):
    values = chance.normal(size=IONEX_GRID.shape)
    values[:, -1] = values[:, 0]
    lat_rad = np.append(chance.uniform(-1.57, 1.57, 50), [np.pi / 2, -np.pi / 2, 0, 0])
    lon_rad = np.append(chance.uniform(-3.14, 3.14, 50), [0, 1, np.pi, -np.pi])
    read = observation_matrix(lat_rad, lon_rad, np.full(54, 2.0)) @ values.ravel()
    np.testing.assert_allclose(read, 2 * IONEX_GRID.sample(values, lat_rad, lon_rad), atol=1e-7)
