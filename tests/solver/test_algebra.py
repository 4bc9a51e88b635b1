"""Both ways of solving the linearised fit, against the textbook's dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from labcal.core.instrument import Size
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.model.log import Log
from labcal.model.structured import StructuredTable, harmonics, vague_prior
from labcal.model.tables import PlainTable
from labcal.solver.algebra.arrow import Leaves
from labcal.solver.algebra.grouped import OFFSET_WIDTH, Groups
from labcal.solver.algebra.system import Linearised

TERMS = 3


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def log_of(rows, codes):
    readings = [Reading(Setting((n, code) for n, code in enumerate(row) if code >= 0), 1.0) for row in rows]
    return Log.of(readings, Size(len(rows[0]), codes))


def step_at(log, states, rng):
    """Also gives the dense slopes against the states' real and imaginary parts."""
    by_states = (log.on @ states)[log.row]
    slopes = sparse.csr_array((by_states, log.on.indices, log.on.indptr), log.on.shape).toarray().view(float)
    residual, by_terms = rng.normal(size=len(log)), rng.normal(size=(len(log), TERMS))
    return Linearised(residual, by_states, by_terms, rng.normal(size=TERMS)), slopes


def assert_agrees(system, slopes, covariance, to_states, rng):
    """`slopes` and `covariance` are over the same values, the terms' last. `to_states` makes the states of them."""
    left, columns = np.eye(len(slopes)) - slopes @ covariance @ slopes.T, rng.normal(size=(len(slopes), 2))
    assert system.residual == pytest.approx(left @ system.target, abs=1e-6)
    assert system.cost == pytest.approx(system.target @ left @ system.target, rel=1e-6)
    assert system.leverage == pytest.approx(1 - left.diagonal(), abs=1e-6)
    assert system.unexplained(columns) == pytest.approx(columns.T @ left @ columns, rel=1e-6)
    assert system.term_covariance == pytest.approx(covariance[-TERMS:, -TERMS:], abs=1e-8)
    without = covariance - covariance[:, -TERMS:] @ np.linalg.solve(covariance[-TERMS:, -TERMS:], covariance[-TERMS:])
    alone = columns.T @ (np.eye(len(slopes)) - slopes @ without @ slopes.T) @ columns
    assert system.unexplained(columns, with_terms=False) == pytest.approx(alone, rel=1e-6)

    # Only sums that a common turn of all states leaves alone are compared, since that is held by convention.
    states = system.table.states
    of_states, (variance, pseudo) = to_states @ covariance @ to_states.T, system.covariance()
    start = system._start.states
    radial = (start / abs(start)).view(float).reshape(-1, 2)
    along = [each @ of_states[2 * n : 2 * n + 2, 2 * n : 2 * n + 2] @ each for n, each in enumerate(radial)]
    assert (variance + (pseudo * start.conj() / start).real) / 2 == pytest.approx(along, rel=1e-5)
    weights, on_terms = rng.normal(size=(1, len(states))) * start, rng.normal(size=(1, TERMS))
    with_states, with_terms = system.covariance_with(np.arange(len(states) // 4), weights, on_terms)
    expected = covariance @ (to_states.T @ weights[0].view(float) + np.pad(on_terms[0], (len(covariance) - TERMS, 0)))
    assert with_terms[0] == pytest.approx(expected[-TERMS:], abs=1e-6)
    gains = (with_states[0] * start.conj()).real
    assert gains == pytest.approx(((to_states @ expected).view(complex) * start.conj()).real, abs=1e-5)


@pytest.mark.parametrize(("references", "others"), [(3, 2), (24, 100)], ids=["dense", "sparse"])
def test_arrow(references, others):
    rng = np.random.default_rng(0)
    rows = np.full((16 * others + 60 * references, references + others), -1)
    leaves = np.arange(16 * others)
    rows[leaves, references + leaves // 16] = leaves // 4 % 4
    for row in rows:
        row[rng.choice(references, 2, replace=False)] = rng.integers(4, size=2)
    log = log_of(rows, 4)
    table = PlainTable.free(complex_normal(rng, log.states))
    step, slopes = step_at(log, table.states, rng)
    system = Leaves(log, table).solve(table, step)
    slopes, precision = np.hstack([slopes, step.by_terms]), np.diag([0] * 2 * log.states + [1] * TERMS)
    covariance = np.linalg.pinv(slopes.T @ slopes + precision, 1e-11, hermitian=True)
    assert_agrees(system, slopes, covariance, np.eye(2 * log.states, len(covariance)), rng)
    assert system.values == pytest.approx((covariance @ slopes.T @ system.target)[-TERMS:], abs=1e-6)


def test_arrow_on_the_ramp():
    rng = np.random.default_rng(1)
    log = log_of(rng.integers(-1, 4, (40, 3)), 4)
    table = PlainTable.ramp(log, complex_normal(rng, 3))
    step, slopes = step_at(log, table.states, rng)
    of_offsets = np.kron(np.eye(3), table.coefficient[:4, None])
    to_states = np.kron(of_offsets.real, np.eye(2)) + np.kron(of_offsets.imag, [[0, -1], [1, 0]])
    slopes = np.hstack([slopes @ to_states, step.by_terms])
    covariance = np.linalg.pinv(slopes.T @ slopes + np.diag([0] * 6 + [1] * TERMS), 1e-11, hermitian=True)
    assert_agrees(
        Leaves(log, table).solve(table, step), slopes, covariance, np.pad(to_states, [(0, 0), (0, TERMS)]), rng
    )


def structured_columns(table):
    """The states against every value of the prior, each of unit variance."""
    (elements, codes), columns = table.frame.shape, []
    one, sized = np.eye(elements)[..., None], table.size[:, None]
    for part, unit in enumerate([1, 1j]):
        for wave, shape in enumerate(harmonics(codes).T):
            columns.append(unit * sized * shape * table.shared_widths[part, wave])
            columns += [unit * sized * one[n] * shape * table.own_widths[n, part, wave] for n in range(elements)]
        columns += [unit * OFFSET_WIDTH * one[n] * np.ones(codes) for n in range(elements) if (n, part) != (0, 1)]
        columns += [unit * sized * each.reshape(elements, codes) for each in np.diag(table.jump_variance**0.5)]
    return np.array([(each * table.frame).ravel().view(float) for each in columns]).T


@pytest.mark.parametrize("visitors", [False, True])
def test_grouped(visitors):
    rng, elements = np.random.default_rng(2), 20
    rows = rng.integers(-1, 4, (150, elements))
    rows[::2, 1:10] = rows[1::2, 10 + visitors :] = -1
    log, jumping = log_of(rows, 4), np.zeros(4 * elements)
    jumping[[2, 45]] = 0.3
    offsets = complex_normal(rng, elements)
    table = StructuredTable.near(offsets, vague_prior(elements, 4), 1j ** np.arange(4)).with_jumps(jumping)
    table = replace(table, states=table.states + 0.1 * complex_normal(rng, log.states), odd=rng.uniform(size=elements))
    step, slopes = step_at(log, table.states, rng)
    groups = Groups(log, 0)
    system = groups.solve(table, step)
    assert (groups.hubs.tolist(), len(groups.groups)) == ([0, 10][: 1 + visitors], 3)

    by_sizes = np.array([(np.arange(log.states) // 4 == n) * table.states for n in range(elements)]).view(float).T
    to_states = np.hstack([structured_columns(table), -by_sizes @ system._mean_gains])
    slopes = slopes @ to_states + np.pad(step.by_terms, [(0, 0), (to_states.shape[1] - TERMS, 0)])
    assert_agrees(system, slopes, np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes), to_states, rng)
    moved = system.table.scaled(table.size / system.table.size)
    assert moved.prior_cost + system.values @ system.values < system.cost - system.residual @ system.residual
    offsets = (moved.expected - table.expected)[:, 0] / OFFSET_WIDTH
    priors = moved.prior_cost + system.values @ system.values + np.sum(abs(offsets) ** 2)
    assert priors + system.residual @ system.residual == pytest.approx(system.cost)
