"""The rotation of a target made of points, by maximum likelihood over all their positions and amplitudes."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field
from scipy import fft

from sarflow.stages.contract import stage
from sarflow.stages.estimate.greedy import grow, prune
from sarflow.stages.estimate.isar.rotation import (
    Rotation,
    RotationSearch,
    find_rotation,
    known_rotation,
    rotation_dataset,
)
from sarflow.stages.estimate.misfit import LARGE
from sarflow.stages.kernels.detection import noise_floor
from sarflow.stages.kernels.gauss_newton import damped_inverse
from sarflow.stages.kernels.peaks import image_peaks
from sarflow.stages.kernels.polar import WALK, form_image
from sarflow.stages.kernels.signal import phasor, power, upsample
from sarflow.stages.labels import note
from sarflow.stages.model.likelihood import MAX_SNR, Fit, fit
from sarflow.stages.model.profiles import Profiles
from sarflow.stages.model.turning import SMALL_TARGET, Turning, Turntable

_PEAK_SHARE = 0.15  # of the highest peak's power: lower ones wait their turn
_DYNAMIC_RANGE = 1e-3  # of the strongest point's power: nothing fainter is added
_OVERHANG = 0.3  # of a band, by which a wide turn may widen the range spectrum before the pixels get finer
_ROUGHNESS = 30  # residual powers: a gain in the score below this is not worth a step
_MOST_LEFT = 0.05  # of the noise power, that a fit of steady points may leave beyond it
_EXTRA_PEAKS = 4.5  # ln of the margin by which the threshold exceeds the number of cells


class ScattererLimits(RotationSearch):
    max_scatterers: int = Field(200, ge=1, le=2000)
    """Most points to fit."""


@stage(needs_whole=SMALL_TARGET)
def fit_scatterers(profiles: xr.Dataset, parameters: ScattererLimits) -> xr.Dataset:
    """Start from `fit_rotation`, add the peaks of the residual image as points, and fit all together.

    It reaches the Cramer-Rao bound if the target is a set of steady points, whose number is not given.
    It needs the target's echo whole.

    Returns `estimates` as `fit_rotation` does, and on `scatterer` the cross-range `scatterer_x` and the range
    `scatterer_y` (m) at slow time 0, with `scatterer_amplitude`.
    """
    if "aspect_angle" in profiles:
        return known_rotation(profiles)
    found = find_rotation(Turning.of(profiles), parameters)
    if found is None:
        return rotation_dataset(profiles, found)
    if not (found.scaled and found.migrates):
        return note(rotation_dataset(profiles, found), "No points were fitted.")
    echo = found.echo
    model = Turntable(found.echo.aperture().time.mean(axis=1))
    data = point_profiles(echo, found.focus[WALK])
    result, noise = _add_points(data, model, found, parameters.max_scatterers)
    if result is None:
        return note(rotation_dataset(profiles, found), "No points were fitted.")
    covariance = np.zeros((4, 4))
    covariance[:3, :3] = (
        noise / 2 * damped_inverse(result.normal, model.box(result.parameters).scale, noise)[:3, :3]
    )
    left = power(data.without(result.histories, result.amplitudes).samples[data.live > 0]).mean()
    if left > noise * (1 + _MOST_LEFT + LARGE / np.sqrt(echo.samples.size)):
        # The points do not explain the echo, so the bound on a model of points does not hold.
        change = np.append(result.parameters[:3] - found.focus[:3], 0)
        covariance += found.covariance + np.outer(change, change)
    fitted = replace(found, focus=np.append(result.parameters[:3], found.focus[WALK]), covariance=covariance)

    rate_slope, angle_squared, range_curvature = result.parameters[:3]
    spread, depth = result.parameters[3:].reshape(-1, 2).T
    start = -echo.mid_time / echo.duration
    place = (spread / np.sqrt(angle_squared) + 1j * (depth - range_curvature / angle_squared)) * np.exp(
        1j * np.sqrt(angle_squared) * (start + rate_slope * start**2 / 2)
    )
    points = {
        "scatterer_x": ("scatterer", place.real),
        "scatterer_y": ("scatterer", place.imag + range_curvature / angle_squared + echo.middle),
        "scatterer_amplitude": ("scatterer", np.abs(result.amplitudes)),
    }
    estimates = rotation_dataset(profiles, fitted, points)
    if len(place) >= parameters.max_scatterers:
        note(estimates, f"The fit stopped at {len(place)} points; the target may not be one of points.")
    return estimates


def point_profiles(echo: Turning, walk: float = 0.0) -> Profiles:
    """Range profiles in which all frequencies of a pulse have its middle time."""
    aperture = echo.aperture()
    count = len(echo.wavenumbers)
    samples = echo.samples * phasor((echo.wavenumbers - aperture.carrier) * walk * aperture.time)
    live = np.ones(len(echo.time))
    if len(echo.step_times) > 1:
        delays = np.outer(
            fft.fftfreq(2 * len(samples), echo.interval), echo.step_times - echo.step_times.mean()
        )
        spectra = fft.fft(samples, 2 * len(samples), axis=0) * phasor(-2 * np.pi * delays)
        samples = fft.ifft(spectra, axis=0)[: len(samples)]
        live[:2] = live[-2:] = 0  # the interpolation lacks their neighbours
    values = upsample(fft.ifft(fft.ifftshift(samples, axes=1)), 2 * count)
    spectrum = np.concatenate([np.ones((count + 1) // 2), np.zeros(count), np.ones(count // 2)])
    resolution = 2 * np.pi / aperture.band
    return Profiles(
        samples=values,
        origin=np.zeros(len(values)),
        spacing=resolution / 2,
        resolution=resolution,
        wavenumber=float(echo.wavenumbers[count // 2]),
        band_wavenumber=aperture.carrier,
        periodic=True,
        spectrum=spectrum,
        coverage=np.ones(2 * count),
        live=live,
        oversampling=2,
    )


def _add_points(data: Profiles, model: Turntable, found: Rotation, most: int) -> tuple[Fit | None, float]:
    """The fit of all the points that stand out, if any do, and the noise power that is left."""
    threshold = np.log(found.echo.samples.size) + _EXTRA_PEAKS
    noise = 0.0

    def extend(result: Fit) -> tuple[Fit, float] | None:
        nonlocal noise
        known = len(result.amplitudes)
        residual = data.without(result.histories, result.amplitudes) if known else data
        peaks, level = _peaks(residual, found, result.parameters[:3], threshold, result.energy.max(initial=0))
        noise = max(level, result.score / MAX_SNR)
        if known >= most or not len(peaks):
            return None
        # Points that are still missing act as noise, so early fits need not be exact.
        roughness = max(noise, _ROUGHNESS * float(power(residual.samples).mean()))

        def without(fitted: Fit, point: int) -> Fit:
            return fit(data, model, np.delete(fitted.parameters, [3 + 2 * point, 4 + 2 * point]), roughness)

        price = noise * threshold / 2
        grown = fit(data, model, np.append(result.parameters, peaks[: most - known]), roughness)
        return prune(grown, price, without, fewest=1), price

    result = grow(Fit.of_no_points(found.focus[:3]), extend)
    return (fit(data, model, result.parameters, noise) if len(result.amplitudes) else None), noise


def _peaks(
    residual: Profiles, found: Rotation, focus: NDArray, threshold: float, strongest: float
) -> tuple[NDArray, float]:
    """Point parameters (peak, 2) from the residual's image, highest first, and the noise power in it."""
    aperture = found.echo.aperture()
    count = len(found.echo.wavenumbers)
    aperture = replace(aperture, time=aperture.time.mean(axis=1, keepdims=True))
    spectra = fft.fftshift(fft.fft(residual.samples[:, ::2]), axes=1) * residual.live[:, None]
    by_range, by_cross_range, phase = aperture.nodes(np.append(focus, 0))
    fine = 2 * max(1, int(np.ptp(by_range) / (2 * np.pi) + 1 - _OVERHANG))
    image = form_image(
        spectra * phasor(phase),
        by_range / fine,
        by_cross_range / 2,
        (fine * count, 2 * aperture.pulses),
        eps=1e-3,
    )
    energy = np.pad(power(image), 1) / (count**2 * residual.live.sum())
    noise = float(noise_floor(energy))
    level = max(noise * threshold, _PEAK_SHARE * energy.max(), _DYNAMIC_RANGE * strongest)
    (rows, columns), offsets = image_peaks(energy[1:-1, 1:-1], level, size=3)
    depth = rows - fine * count // 2 + offsets[0]
    spread = columns - aperture.pulses + offsets[1]
    return np.column_stack([spread * np.pi / aperture.carrier, depth * residual.resolution / fine]), noise
