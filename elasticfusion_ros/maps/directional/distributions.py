"""The von Mises-Fisher distribution on the sphere, and its conjugate prior (sections 4 and 6).

The prior is equation 11 with a = 1 and b tending to 0, so that it favours no direction however
the map is turned. Nothing here forms sinh or exp of a concentration, which would overflow.
"""

import math

from elasticfusion_ros.core.compute.arrays import Doubles1
from elasticfusion_ros.core.compute.kernels import f32, inlined
from elasticfusion_ros.core.geometry.projection import Vector, cross, dot, plus, scaled, unit
from elasticfusion_ros.maps.directional.symmetric import Symmetric, adjugate, apply

MIN_CONCENTRATION = 1e-2
_LOG_PRIOR_MASS = math.log(math.pi**2 / 4)  # the integral of t / sinh t
_QUADRATURE_STEPS, _QUADRATURE_SIGMAS = 24, 6.0


@inlined
def draw_direction(natural: Vector, first: float, second: float) -> Vector:
    """From the density exp(natural . n), by two uniform numbers in [0, 1)."""
    concentration = max(math.sqrt(dot(natural, natural)), f32(1e-6))
    mode = unit(natural) if concentration > f32(1e-6) else (f32(0), f32(0), f32(1))
    # 1 - cos of the angle from the mode: the cosine itself would round to 1.
    drop = min(-math.log1p(first * math.expm1(f32(-2) * concentration)) / concentration, f32(2))
    sine, turn = math.sqrt(drop * (f32(2) - drop)), f32(2 * math.pi) * second
    other = (f32(1), f32(0), f32(0)) if abs(mode[0]) < f32(0.6) else (f32(0), f32(1), f32(0))
    across = unit(cross(mode, other))
    aside = plus(scaled(across, math.cos(turn)), scaled(cross(mode, across), math.sin(turn)))
    return plus(scaled(mode, f32(1) - drop), scaled(aside, sine))


@inlined
def bingham_as_natural(scatter: Symmetric, near: Vector) -> Vector:
    """Equation 20: the natural parameter that matches exp(-n' S n / 2) at the mode by `near`.

    The least eigenvalue is first taken from all three. That leaves the density as it is, and
    keeps neighbours along one line from claiming a plane.
    """
    trace, products, mode = scatter[0] + scatter[3] + scatter[5], adjugate(scatter), near
    per_size = f32(1) / (products[0] + products[3] + products[5] + f32(1e-6))
    for _ in range(4):  # the adjugate's greatest eigenvector is the scatter's least
        mode = unit(scaled(apply(products, mode), per_size))
    least = dot(mode, apply(scatter, mode))
    product = dot(mode, apply(products, mode)) - least * (trace - f32(2) * least)
    total = trace - f32(3) * least
    return scaled(mode, f32(2) * product / total if min(product, total) > f32(0) else f32(0))


@inlined
def log_peak(concentration: float) -> float:
    """The log of the density at the mode, over that of the uniform distribution."""
    return math.log(-2 * concentration / math.expm1(-2 * concentration))


@inlined
def log_posterior(concentration: float, count: float, length: float) -> float:
    """Equation 24 with the mode integrated out, for normals whose sum has this length."""
    peaks = (count + 1) * log_peak(concentration) - log_peak(max(length, 1e-9) * concentration)
    return peaks - concentration * (count + 1 - length)


@inlined
def draw_concentration(
    old: float, count: float, length: float, max_concentration: float, uniforms: Doubles1
) -> float:
    """One step of slice sampling on its logarithm, which shrinks the whole range towards `old`."""
    low, high, start = math.log(MIN_CONCENTRATION), math.log(max_concentration), math.log(old)
    level = log_posterior(old, count, length) + start + math.log1p(-uniforms[0])
    for uniform in uniforms[1:]:
        tried = low + uniform * (high - low)
        if log_posterior(math.exp(tried), count, length) + tried > level:
            return math.exp(tried)
        low, high = (tried, high) if tried < start else (low, tried)
    return old


@inlined
def likely_concentration(count: float, length: float, max_concentration: float) -> float:
    """Near the posterior's peak (Banerjee et al.'s approximation)."""
    mean = min(length / (count + 1), 1 - 1e-12)
    return min(
        max(mean * (3 - mean * mean) / (1 - mean * mean), MIN_CONCENTRATION), max_concentration
    )


@inlined
def log_evidence(count: float, length: float, max_concentration: float) -> float:
    """The log of the normals' joint density as one cluster, over that as uniform ones."""
    peak = likely_concentration(count, length, max_concentration)
    reach = _QUADRATURE_SIGMAS * (peak + 2) / math.sqrt(count + 1)
    low = max(peak - reach, 0.0)
    step = (min(peak + reach, max_concentration) - low) / _QUADRATURE_STEPS
    top, total = -1e300, 0.0
    for index in range(_QUADRATURE_STEPS):
        value = log_posterior(low + (index + 0.5) * step, count, length)
        total = total * math.exp(min(top - value, 0.0)) + math.exp(min(value - top, 0.0))
        top = max(top, value)
    return top + math.log(total * step) - _LOG_PRIOR_MASS
