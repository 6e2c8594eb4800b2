"""Sampling the posterior with emcee, all walkers in one call of the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpipol.arrays import Array
from mpipol.separation.free_angles import FreeAngles
from mpipol.separation.likelihood import Likelihood, derotate

_BURN_IN = 0.15  # of the steps; the walkers start from the Gaussian approximation
_SHORTEST_CHAIN = 50  # autocorrelation times, as emcee advises


@dataclass(frozen=True, eq=False)
class Chain:
    """What is kept of a chain."""

    mean: Array  # [parameter]
    covariance: Array  # [parameter, parameter]
    autocorrelation: float  # in steps, of the slowest parameter
    acceptance: float
    too_short: bool


def sample_indices(
    likelihood: Likelihood, steps: int, task: tuple[Array, Array, Array, np.random.Generator]
) -> Chain:
    """One cluster's indices, from its (de-rotated moments, peak, covariance, generator)."""
    z, peak, covariance, rng = task
    real = np.ascontiguousarray(z.real)
    return _run(lambda indices: likelihood.cost(indices, real), peak, covariance, steps, rng)


def sample_angles(
    likelihood: Likelihood,
    z: Array,
    indices: Array,
    free: FreeAngles,
    peak: Array,
    covariance: Array,
    steps: int,
    *,
    rng: np.random.Generator,
) -> Chain:
    """The free angles' x, with the indices at their peak. All clusters sum to one matrix."""
    summed = (likelihood.projector(indices) * z).sum(axis=0)

    def cost(x: Array) -> Array:
        prior = free.precision * (x**2).sum(axis=1)
        return derotate(summed, free.angles(x)).real.sum(axis=(1, 2)) + prior

    # The autocorrelation time grows in step with the number of parameters.
    return _run(cost, peak, covariance, steps * max(3, len(free)) // 3, rng)


def _run(
    cost: Callable[[Array], Array],
    peak: Array,
    covariance: Array,
    steps: int,
    rng: np.random.Generator,
) -> Chain:
    import emcee  # a quarter of a rank's start-up, and only chains need it

    size = len(peak)
    walkers = max(24, 2 * size + 8)
    sampler = emcee.EnsembleSampler(
        walkers, size, lambda p: -0.5 * cost(p), moves=emcee.moves.DEMove(), vectorize=True
    )
    start = peak + rng.standard_normal((walkers, size)) @ np.linalg.cholesky(covariance).T
    state = np.random.RandomState(rng.integers(2**32)).get_state()
    sampler.run_mcmc(emcee.State(start, random_state=state), steps, skip_initial_state_check=True)

    chain = sampler.get_chain(discard=int(_BURN_IN * steps))
    with np.errstate(invalid="ignore"):  # a walker that never moved has no autocorrelation time
        time = float(emcee.autocorr.integrated_time(chain, tol=0).max())
    samples = chain.reshape(-1, size)
    return Chain(
        samples.mean(axis=0),
        np.atleast_2d(np.cov(samples.T)),
        time,
        float(sampler.acceptance_fraction.mean()),
        not len(chain) >= _SHORTEST_CHAIN * max(time, 1),
    )
