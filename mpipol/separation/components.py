"""From maps at a common resolution to components, indices and, if they are free, angles."""

from dataclasses import replace
from functools import partial

import numpy as np

from mpipol.arrays import Array, diagonal
from mpipol.parallel.mpi import Mapper
from mpipol.separation.amplitudes import Amplitudes, projection
from mpipol.separation.chains import sample_angles, sample_indices
from mpipol.separation.free_angles import FreeAngles
from mpipol.separation.geometry import COMPONENT_COUNT, Plan
from mpipol.separation.index_fit import newton_step
from mpipol.separation.joint_fit import alternate, fit_directly
from mpipol.separation.likelihood import Expansion, Likelihood, derotate, moments
from mpipol.separation.solution import Cleaned, Separation, SeparationFlag, is_converged
from mpipol.sphere.harmonics import per_mode, rotate

_CONVERGED = 0.1  # a fit that ends further than this from the peak, in σ, is flagged


def separate_maps(
    maps: Array,
    plan: Plan,
    free: FreeAngles,
    *,
    modes: Array | None = None,
    steps: int = 0,
    alternations: int = 0,
    rng: np.random.Generator,
    mapper: Mapper = map,
) -> Separation:
    """Separate `maps` [N, 2, pixel] in µK_CMB.

    With `steps`, the errors come from emcee chains that long, and otherwise from the Gaussian
    approximation. With `alternations`, that many of the paper's take the place of the direct fit.
    With the `modes` [N, 2, mode] that the maps were made of, the result can give B modes.
    """
    likelihood, z = Likelihood(plan.instrument, plan.white_sigma), moments(maps, plan)
    indices_history = angle_history = None
    if alternations:
        indices_history, xs = alternate(likelihood, z, free, alternations, mapper)
        indices, x, angle_history = indices_history[-1], xs[-1], free.angles(xs)
    else:
        indices, x = fit_directly(likelihood, z, free, mapper)

    angle = free.angles(x)
    derotated = derotate(z, angle)
    expansion = likelihood.expand(indices, derotated)
    distance = np.maximum(
        newton_step(expansion.curvature, expansion.gradient)[1],
        newton_step(free.marginal_curvature(expansion), free.gradient(expansion, x))[1],
    )
    unmixing = np.linalg.pinv(likelihood.mixing(indices))  # [cluster, 3, N], of whitened maps
    chi2, dof = _goodness(likelihood.projector(indices), derotated, plan)
    result = Separation(
        maps=_amplitudes(maps, angle, unmixing, plan),
        noise=np.sqrt(unmixing**2 @ plan.noise_share()),
        cmb_noise_cl=_cmb_noise_cl(unmixing, plan),
        indices=indices,
        indices_sigma=np.sqrt(diagonal(free.index_covariance(expansion))),
        chi2=chi2,
        dof=dof,
        flags=np.where(distance < _CONVERGED, 0, SeparationFlag.NOT_CONVERGED),
        angle=angle,
        angle_covariance=free.basis @ free.covariance(expansion) @ free.basis.T,
        angles_are_differences=not free.precision,
        indices_history=indices_history,
        angle_history=angle_history,
    )
    if modes is not None:
        pooled = fit_directly(likelihood, derotated.sum(axis=0)[None], FreeAngles.fixed(0 * angle))[
            0
        ][0]
        matrix = projection(plan.instrument, pooled)
        smoothed = rotate(modes, -angle) * per_mode(plan.transfer.T)[:, None]
        fields = Amplitudes(pooled, matrix, np.tensordot(matrix, smoothed, 1).astype(np.float32))
        cleaned = Cleaned(result.maps[0], indices, result.angle_covariance + free.error, fields)
        cleaned = replace(cleaned, converged=is_converged(result.flags))
        result = replace(result, plan=plan, cleaned=cleaned)
    if steps:
        return _sampled(result, likelihood, z, free, x, expansion, steps, rng, mapper)
    return result


def _sampled(
    result: Separation,
    likelihood: Likelihood,
    z: Array,
    free: FreeAngles,
    x: Array,
    expansion: Expansion,
    steps: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> Separation:
    """`result` with its errors from chains.

    Each cluster, and the angles, have a chain of their own, with the rest at its peak. The weak
    coupling between them is kept from the Gaussian approximation.
    """
    held = np.linalg.inv(expansion.curvature)
    tasks = zip(derotate(z, result.angle), result.indices, held, rng.spawn(len(z)), strict=True)
    chains = tuple(mapper(partial(sample_indices, likelihood, steps), list(tasks)))
    variance = diagonal(np.array([chain.covariance for chain in chains]) - held)
    short = np.array([chain.too_short for chain in chains])
    sigma = np.sqrt(result.indices_sigma**2 + variance)
    result = replace(result, indices_sigma=sigma, chains=chains)
    if len(free):
        held = np.linalg.inv(free.curvature(expansion.angle_curvature))
        chain = sample_angles(likelihood, z, result.indices, free, x, held, steps, rng=rng)
        covariance = result.angle_covariance + free.basis @ (chain.covariance - held) @ free.basis.T
        result = replace(result, angle_covariance=covariance, angle_chain=chain)
        short |= chain.too_short
    return replace(result, flags=result.flags | np.where(short, SeparationFlag.SHORT_CHAIN, 0))


def _amplitudes(maps: Array, angle: Array, unmixing: Array, plan: Plan) -> Array:
    derotated, weights = rotate(maps, -angle), unmixing / plan.white_sigma
    components = np.zeros((COMPONENT_COUNT, *maps.shape[1:]))
    for weight, pixels in zip(weights, plan.members, strict=True):
        components[..., pixels] = np.tensordot(weight, derotated.take(pixels, axis=2), 1)
    return components


def _cmb_noise_cl(unmixing: Array, plan: Plan) -> Array:
    variance = np.array([(1 / plan.weight[pixels]).sum() for pixels in plan.members])
    by_channel = variance @ (unmixing[:, 0] / plan.white_sigma) ** 2 / plan.pixel_count.sum()
    return plan.transfer**2 @ (by_channel * plan.instrument.noise_cl)


def _goodness(projector: Array, z: Array, plan: Plan) -> tuple[Array, Array]:
    """χ² and its degrees of freedom, counting the modes that smoothing leaves independent."""
    share = plan.noise_share()
    independent = share.mean() ** 2 / plan.noise_share(4).mean()  # modes for each pixel
    dof = 2 * plan.pixel_count * independent * (len(share) - COMPONENT_COUNT)
    expected = 2 * plan.pixel_count * np.maximum(diagonal(projector) @ share, 1e-30)
    return dof * (1 + (projector * z.real).sum(axis=(1, 2)) / expected), dof
