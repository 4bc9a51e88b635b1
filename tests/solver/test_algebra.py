"""Both ways of solving the linearised fit, against the textbook's dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from labcal.solver.grouped import Grouped, Scales
from labcal.solver.normal import Arrow, Design
from labcal.solver.structure import harmonics


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("leaves", [5, 400])
def test_arrow(leaves):
    rng, core = np.random.default_rng(0), 6 if leaves == 5 else 90
    on = np.zeros((4 * leaves + 12 * core, leaves + core))
    on[np.arange(4 * leaves), np.repeat(np.arange(leaves), 4)] = 1
    for row in on:
        row[leaves + rng.choice(core, 2, replace=False)] = 1
    unknowns, extra, residual = (
        complex_normal(rng, on.shape[1]),
        rng.normal(size=(len(on), 2)),
        rng.normal(size=len(on)),
    )
    pull = on @ unknowns
    arrow = Arrow(Design(sparse.csr_array(on)), unknowns, pull, extra, np.ones(2))
    slopes = np.hstack([(on * pull[:, None]).view(float), extra])
    inverse = np.linalg.pinv(slopes.T @ slopes + np.diag([0] * 2 * on.shape[1] + [1, 1]), 1e-11, hermitian=True)
    step = np.append(*(each.view(float) for each in arrow.solve(residual, np.zeros(2))))
    assert slopes @ step == pytest.approx(slopes @ inverse @ slopes.T @ residual, abs=1e-6)
    assert arrow.leverage(pull, extra) == pytest.approx(np.diag(slopes @ inverse @ slopes.T), abs=1e-6)
    assert arrow.extra_covariance == pytest.approx(inverse[-2:, -2:], abs=1e-8)
    variance, pseudo = arrow.covariance()
    radial = (unknowns / abs(unknowns)).view(float).reshape(-1, 2)
    dense = [each @ inverse[2 * n : 2 * n + 2, 2 * n : 2 * n + 2] @ each for n, each in enumerate(radial)]
    assert (variance + (pseudo * unknowns.conj() / unknowns).real) / 2 == pytest.approx(dense, rel=1e-5)


def test_grouped():
    rng, elements, codes, rows = np.random.default_rng(0), 5, 4, 60
    codes_on = rng.integers(-1, codes, (rows, elements))
    codes_on[::2, 1:3] = codes_on[1::2, 3:] = -1
    slope = complex_normal(rng, rows, elements) * (codes_on >= 0)
    extra, target = rng.normal(size=(rows, 2)), rng.normal(size=rows)
    sizes = (elements,), (elements, 2, codes - 1), (2, codes - 1), (2,)
    scales = Scales(*(rng.uniform(0.5, 1.5, size) for size in sizes))
    found = Grouped(codes_on, slope, extra, target, scales, 0)

    waves, count = harmonics(codes), elements * 2 * codes
    prior = np.zeros((elements, 2, codes, elements, 2, codes))
    for n, m, part in np.ndindex(elements, elements, 2):
        variance = scales.shared[part] ** 2 + (n == m) * scales.own[n, part] ** 2
        offset = 9 * (n == m and (n, part) != (0, 1))
        prior[n, part, :, m, part] = scales.size[n] * scales.size[m] * (waves * variance) @ waves.T + offset
    prior, slopes = prior.reshape(count, count), np.zeros((rows, elements, 2, codes))
    for row, n in np.ndindex(rows, elements):
        slopes[row, n, :, codes_on[row, n]] = slope[row, n].real, -slope[row, n].imag
    slopes = slopes.reshape(rows, count)
    weight = np.linalg.inv(np.eye(rows) + slopes @ prior @ slopes.T + extra * scales.extra**2 @ extra.T)
    assert found.states.ravel() == pytest.approx(prior @ slopes.T @ weight @ target)
    assert (found.residual, found.room) == (pytest.approx(weight @ target), pytest.approx(weight.diagonal()))
    posterior = prior - prior @ slopes.T @ weight @ slopes @ prior
    assert found.covariance()[0] == pytest.approx(posterior.diagonal().reshape(elements, 2, codes).sum(axis=1))
