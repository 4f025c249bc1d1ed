"""A curvature in blocks, against NumPy on the same matrix in full."""

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.study.matrices.algebra import added, dense, scaled, shifted, solved, zeros
from jaxeco.study.matrices.axes import principal_axes
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.matrices.partition import Partition, partition_for

SHARED, SIZES = 3, (2, 3, 1, 3, 2)
COUNT = SHARED + sum(SIZES)


def information(seed, change=lambda jacobians: jacobians):
    """Of series with unlike numbers of their own unknowns, in any order and in very unlike units."""
    rng, order = np.random.default_rng(seed), np.random.default_rng(0).permutation(COUNT)
    owners = np.repeat(np.arange(-1, len(SIZES)), (SHARED, *SIZES))[order]
    units, jacobians = 10.0 ** np.linspace(-3, 3, COUNT), change(rng.standard_normal((len(SIZES), 9, 6)))
    positions, full = np.zeros((len(SIZES), 6), int), np.zeros((COUNT, COUNT))
    for i, size in enumerate(SIZES):
        positions[i, : SHARED + size] = [*np.flatnonzero(owners < 0), *np.flatnonzero(owners == i)]
        jacobians[i] *= units[positions[i]] * (np.arange(6) < SHARED + size)
        np.add.at(full, np.ix_(positions[i], positions[i]), jacobians[i].T @ jacobians[i])
    arrow = added(zeros(Partition.of(owners), COUNT), positions, jacobians.mT @ jacobians)
    assert (arrow.partition.owners == owners).all()
    return jax.device_get(arrow), full, units


@pytest.mark.parametrize("seed", range(3))
def test_blocks_are_scaled_shifted_and_solved_as_the_full_matrix_is(seed):
    arrow, full, units = information(seed)
    vector, extra = np.random.default_rng(seed).uniform(0.1, 1, (2, COUNT))
    assert dense(arrow) == pytest.approx(full) and arrow.diagonal() == pytest.approx(np.diag(full))
    assert arrow.sum() == pytest.approx(full.sum()) and arrow @ vector == pytest.approx(full @ vector)
    step = jax.jit(lambda arrow: solved(shifted(scaled(arrow, 1 / units), extra), vector))(arrow)
    assert step == pytest.approx(np.linalg.solve(full / np.outer(units, units) + np.diag(extra), vector))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", [dense, lambda arrow: arrow])
def test_a_covariance_is_the_inverse(seed, form):
    (arrow, full, units), (other, other_full, _) = information(seed), information(seed + 10)
    sizes = np.outer(units, units)
    inverse, covariance = np.linalg.inv(full / sizes) / sizes, Covariance.of(form(arrow))
    assert covariance.dense() * sizes == pytest.approx(inverse * sizes, abs=1e-12)
    assert covariance.variances == pytest.approx(np.diag(inverse))
    assert covariance.by(form(other)).dense() * sizes == pytest.approx(np.linalg.inv(other_full / sizes))
    assert covariance.by(shifted(form(other), -100 * units**2 * (np.arange(COUNT) == seed))) is None

    leverage, variances = covariance.owed_to(form(other))
    assert leverage == pytest.approx(np.trace(inverse @ other_full))
    assert variances == pytest.approx(np.diag(inverse @ other_full @ inverse))

    variances, axes = covariance.root.in_units(units).components()
    rows = axes.combined(np.eye(COUNT))
    assert np.linalg.norm(rows, axis=1) == pytest.approx(1)
    assert rows.T * variances @ rows == pytest.approx(inverse * sizes, abs=1e-12)


def test_null_directions_are_found_within_blocks_and_across_them():
    def confounded(jacobians):
        jacobians[:, :, 0] = jacobians[:, :, SHARED]  # a shared unknown with one in every series
        jacobians[1, :, 5] = jacobians[1, :, 4]
        return jacobians

    arrow, full, units = information(0, confounded)
    values, axes = principal_axes(scaled(arrow, 1 / units))
    null = axes.combined(np.eye(COUNT))[values < 1e-11]
    assert np.linalg.matrix_rank(null) == len(null) == 2
    assert np.abs(null @ (full / np.outer(units, units))).max() < 1e-12


def test_only_many_small_blocks_are_held_apart_and_too_many_are_refused():
    def partition(shared, series, own, coupled=()):
        owners = np.repeat(np.arange(-1, series), [shared, *[own] * series])
        return partition_for(owners, np.array(coupled, int))

    assert partition(5, 50, 2) is None and partition(400, 30, 20) is None
    assert partition(5, 5000, 2).own.shape == (5000, 2)
    assert partition(2, 500, 2, coupled=[2, 4]).shared.tolist() == [0, 1, 2, 4]
    assert partition(0, 500, 2).shared.size == 1
    with pytest.raises(je.ModelError, match="3,100 shared unknowns, and 2 more for each of 9 series"):
        partition(3100, 9, 2)
