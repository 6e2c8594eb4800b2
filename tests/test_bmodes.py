"""QML against a pixel-space calculation and against simulations, and the likelihood of r."""

import healpy as hp
import numpy as np
import pytest
from helpers import rms

import mpipol
from mpipol.bmodes.bands import band_edges, make_bands
from mpipol.bmodes.qml import build_qml
from mpipol.bmodes.tensor import fit_r
from mpipol.sphere.harmonics import gaussian_beam, mode_count, per_mode, power, to_maps


def cut_sky(nside):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.abs(z - 0.1 * x) > 0.4


def draw(cl, count, seed):
    """Modes [map, 2, mode] of spectra [2, ℓ]."""
    shape = (count, 2, mode_count(cl.shape[1] - 1))
    return np.random.default_rng(seed).standard_normal(shape) * per_mode(np.sqrt(cl))


def healpy_harmonics(nside, ell):
    """Q and U [2 (E, B), 2ℓ+1, 2, pixel] of the real modes of one multipole."""
    maps = []
    for field in (1, 2):
        for m, value in [(0, 1), *((m, v / 2**0.5) for m in range(1, ell + 1) for v in (1, 1j))]:
            alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
            alm[field, hp.Alm.getidx(ell, ell, m)] = value
            maps.append(hp.alm2map(alm, nside)[1:])
    return np.reshape(maps, (2, 2 * ell + 1, 2, -1))


def test_qml_is_the_pixel_space_estimator(monkeypatch):
    monkeypatch.setattr("mpipol.bmodes.inverse._TILE", 100)
    mask, beam, variance = cut_sky(8), gaussian_beam(0.2, 16), 1e-3
    cl = mpipol.cmb_theory(16).cl(0.05)
    modes = [
        healpy_harmonics(8, ell)[..., mask].reshape(2, 2 * ell + 1, -1) for ell in range(2, 17)
    ]
    slopes = np.array([[e.T @ e, b.T @ b, e.T @ b + b.T @ e] for e, b in modes]).swapaxes(0, 1)
    slopes *= beam[2:, None, None] ** 2
    inverse = np.linalg.inv(
        np.tensordot(cl[:, 2:], slopes[:2], 2) + variance * np.eye(mask.sum() * 2)
    )
    halves = inverse @ slopes.reshape(45, *inverse.shape)
    fisher = halves.reshape(45, -1) @ halves.mT.reshape(45, -1).T / 2
    maps = to_maps(draw(cl * beam**2, 1, 0), 8)
    data = maps[0][:, mask].ravel()
    forms = data @ halves @ (inverse @ data) / 2 - variance * (halves * inverse).sum((1, 2)) / 2

    qml = build_qml(mask, cl, beam, pixel_variance=variance)
    bands = make_bands(qml, np.arange(2, 18))
    covariance = np.linalg.inv(fisher)
    sigma = np.sqrt(np.diag(covariance))
    ours = bands.powers(qml.forms(maps) - qml.noise_bias(None)).ravel()
    assert np.abs((ours - covariance @ forms) / sigma).max() < 1e-6
    difference = bands.covariance.reshape(45, 45) - covariance
    assert np.abs(difference / np.outer(sigma, sigma)).max() < 1e-6


@pytest.fixture(scope="module")
def sky():
    """An estimator for r = 0.01 with band-limited noise, as the separation leaves it."""
    theory, beam = mpipol.cmb_theory(32), gaussian_beam(0.1, 32)
    noise = 1e-6 * beam**2
    return theory, beam, noise, build_qml(cut_sky(16), theory.cl(0.01), beam, noise_cl=noise)


def test_bandpowers_are_unbiased_with_the_scatter_that_is_claimed(sky):
    theory, beam, noise, qml = sky
    bands, cl = make_bands(qml, band_edges(32, 0.6)), theory.cl(0.01)
    forms = qml.forms(to_maps(draw(cl * beam**2 + noise, 2000, 1), 16))
    error = bands.powers(forms - qml.noise_bias(noise)) - np.tensordot(bands.windows[:, :, :2], cl)
    pulls = error / np.sqrt(np.einsum("abab->ab", bands.covariance))
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(2000)
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.1)


def test_windows_give_the_mean_on_another_sky(sky):
    theory, beam, _, qml = sky
    bands, cl = make_bands(qml, band_edges(32, 0.6)), theory.cl(0.3) * np.linspace(2, 0.5, 33)
    powers = bands.powers(qml.forms(to_maps(draw(cl * beam**2, 1000, 2), 16)))
    error = powers.mean(axis=0) - np.tensordot(bands.windows[:, :, :2], cl)
    assert np.abs(error / powers.std(axis=0)).max() < 4 / np.sqrt(1000)


def test_an_injected_r_comes_back_with_honest_intervals(sky):
    theory, beam, noise, qml = sky
    forms = qml.forms(to_maps(draw(theory.cl(0.01) * beam**2 + noise, 500, 3), 16))
    fits = [fit_r(qml, each, qml.noise_bias(noise), theory) for each in forms]
    r = np.array([fit.r for fit in fits])
    assert abs(r.mean() - 0.01) < 3 * r.std() / np.sqrt(500)
    assert r.std() == pytest.approx(rms([fit.sigma for fit in fits]), rel=0.12)
    assert np.mean([fit.low < 0.01 < fit.high for fit in fits]) == pytest.approx(0.68, abs=0.06)
    assert np.mean([fit.upper > 0.01 for fit in fits]) > 0.92


def test_on_the_full_sky_the_likelihood_is_the_exact_one():
    theory, ell = mpipol.cmb_theory(12), np.arange(2, 13)
    qml = build_qml(np.ones(12 * 16**2), theory.cl(), np.ones(13))
    modes = draw(theory.cl(0.003), 1, 4)
    fit = fit_r(qml, qml.forms(to_maps(modes, 16))[0], qml.noise_bias(None), theory)
    r = np.linspace(0, 0.05, 50_001)
    model = theory.scalar[1, 2:] + r[:, None] * theory.tensor[1, 2:]
    cost = (power(modes)[0, 1, 2:] / model + np.log(model)) @ (2 * ell + 1)
    inside, area = r[cost < cost.min() + 1], np.cumsum(np.exp((cost.min() - cost) / 2))
    exact = [r[cost.argmin()], inside[0], inside[-1], np.interp(0.95, area / area[-1], r)]
    np.testing.assert_allclose([fit.r, fit.low, fit.high, fit.upper], exact, rtol=0.01)


def test_a_request_beyond_the_memory_is_refused_with_what_fits(monkeypatch):
    monkeypatch.setattr("mpipol.bmodes.qml.machine_memory", lambda: 4e9)
    with pytest.raises(mpipol.InputError, match=r"ℓ = 128 needs 9\.\d GB.*nside 32"):
        build_qml(cut_sky(64), np.ones((2, 129)), np.ones(129))


def test_the_command_adds_spectra_and_r_and_keeps_the_rest(cli, tiny, tmp_path):
    path = tmp_path / "results.h5"
    assert cli("run", tiny, "-o", path, "--set", "miscalibration.scale=5")[0] == 0
    before = dict(mpipol.load_results(path))
    code, out, _ = cli("bmodes", path)
    results = mpipol.load_results(path)
    assert code == 0 and "derotated" in out
    for name, values in before.items():
        np.testing.assert_array_equal(results[name], values)
    shift = {case: np.abs(results[f"bmodes/{case}/r_shift"]).mean() for case in results.cases}
    assert shift["unrotated"] == 0 < shift["derotated"] < 0.2 * shift["rotated"]
