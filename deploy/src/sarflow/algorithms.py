"""The stages' algorithms on NumPy arrays, in SI units. They need no recipe and no store.

Any numeric array is taken. Most of the work is done in single precision, as in the stages.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from sarflow.stages.autofocus.invariant import Invariant, common_phase, unit_scaled
from sarflow.stages.errors import InputError
from sarflow.stages.kernels import (
    autofocus,
    backprojection,
    compression,
    cross_spectrum,
    operators,
    quality,
    wigner,
)
from sarflow.stages.kernels.cfar import cell_averaging_factor, training_mean
from sarflow.stages.kernels.constants import SPEED_OF_LIGHT
from sarflow.stages.kernels.fractional_fourier import fractional_fourier
from sarflow.stages.kernels.point_response import MAX_OCCUPANCY
from sarflow.stages.kernels.polynomial_fourier import polynomial_fourier
from sarflow.stages.kernels.signal import phasor, row_blocks, upsample
from sarflow.stages.kernels.stap import adaptive_power, dpca_projection
from sarflow.stages.limits import MAX_AXIS

__all__ = [
    "backproject",
    "cfar",
    "contrast",
    "csmusic",
    "dpca",
    "entropy",
    "frft",
    "keystone",
    "lpft",
    "minimum_entropy",
    "pga",
    "point_response",
    "pulse_compress",
    "stap",
    "wigner_ville",
]

_FEWEST_PULSES = 8  # for autofocus
_HIGHEST_ORDER = 200
_UNEVENNESS = 1e-2  # of a step


def pulse_compress(raw: ArrayLike, sample_rate: float, chirp_rate: float, pulse_duration: float) -> NDArray:
    """Range compression: the matched filter of exp(+j pi chirp_rate t^2), |t| <= pulse_duration / 2.

    Parameters
    ----------
    raw : (..., sample)
        Baseband echoes, with fast time last.
    sample_rate, chirp_rate, pulse_duration : float
        In Hz, Hz/s (negative for a down-chirp) and s.

    Returns
    -------
    profiles : (..., sample)
        A chirp of amplitude 1 gives a peak of 1 at its middle sample.

    References
    ----------
    Cumming and Wong, "Digital Processing of Synthetic Aperture Radar Data" (2005), Artech House.

    Examples
    --------
    >>> time = (np.arange(512) - 200) / 100e6
    >>> raw = np.exp(1j * np.pi * 25e12 * time**2) * (abs(time) <= 1e-6)
    >>> profile = abs(pulse_compress(raw, 100e6, 25e12, 2e-6))
    >>> int(profile.argmax()), round(float(profile.max()), 1)
    (200, 1.0)
    """
    raw = _samples("raw", raw)
    sample_rate = _positive("sample_rate", sample_rate)
    pulse_duration = _positive("pulse_duration", pulse_duration)
    chirp_rate = float(_reals("chirp_rate", chirp_rate, dimensions=0))
    bandwidth = abs(chirp_rate) * pulse_duration
    if not 0 < bandwidth <= sample_rate * (1 + 1e-9):
        raise InputError(f"the chirp sweeps {bandwidth:g} Hz: it must lie between 0 and sample_rate.")
    transfer, _ = compression.matched_filter(raw.shape[-1], sample_rate, chirp_rate, pulse_duration)
    return compression.apply_filter(raw.reshape(-1, raw.shape[-1]), transfer).reshape(raw.shape)


def keystone(spectra: ArrayLike, frequencies: ArrayLike, carrier_frequency: float) -> NDArray:
    """The keystone transform, Y(f, t) = X(f, t carrier_frequency / f), which removes linear range walk.

    t is 0 midway between the first and last pulse. Doppler must lie within half the PRF of 0.

    Parameters
    ----------
    spectra : (..., frequency, pulse)
        Range spectra.
    frequencies : (frequency,)
        In Hz. If all lie within half the carrier of 0, they are taken as offsets from it.
    carrier_frequency : float
        In Hz.

    Returns
    -------
    spectra : (..., frequency, pulse)

    References
    ----------
    Perry, DiPietro and Fante, "SAR imaging of moving targets" (1999), doi:10.1109/7.745691.

    Examples
    --------
    >>> frequencies = np.linspace(0.9e9, 1.1e9, 5)
    >>> spectra = np.exp(0.5j * np.outer(frequencies / 1e9, np.arange(129) - 64))
    >>> straight = keystone(spectra, frequencies, 1e9)
    >>> bool(abs(straight - spectra[2])[:, 32:-32].max() < 0.02)
    True
    """
    spectra = _samples("spectra", spectra)
    frequencies = _reals("frequencies", frequencies, dimensions=1)
    carrier_frequency = _positive("carrier_frequency", carrier_frequency)
    if np.abs(frequencies).max() < carrier_frequency / 2:
        frequencies = frequencies + carrier_frequency
    if spectra.shape[-2:-1] != frequencies.shape or frequencies.min() <= 0:
        raise InputError("give spectra as (..., frequency, pulse), and one positive frequency for each row.")
    scales = carrier_frequency / frequencies
    count = spectra.shape[-1]
    margin = int(count * scales.max() / 2)  # zeros, so that no time wraps around
    resampled = operators.keystone(scales, count, count + 2 * margin).forward(spectra)
    return resampled[..., margin : margin + count] / np.sqrt(scales, dtype=np.float32)[:, None]


def lpft(signal: ArrayLike, slow_time: ArrayLike, quadratic: ArrayLike, cubic: ArrayLike) -> NDArray:
    """The polynomial Fourier transform: sum of signal exp(-j pi (2 f t + quadratic t^2 + cubic t^3)).

    The sum is direct: each pair of coefficients costs the square of the number of pulses.

    Parameters
    ----------
    signal : (..., pulse)
    slow_time : (pulse,)
        t in s, evenly spaced.
    quadratic, cubic : float or array
        In 1/s^2 and 1/s^3. They are broadcast against each other.

    Returns
    -------
    spectrum : (..., *coefficients, frequency)
        At f = fftshift(fftfreq(pulses, step of slow_time)).

    References
    ----------
    Zhou Hui, Zhao Fengjun and Yang Jian, "SAR Accelerating Moving Target Parameter Estimation and Imaging
    Based on Three-order Polynomial Fourier Transform" (2016), doi:10.11999/JEIT150679.

    Examples
    --------
    >>> time = (np.arange(64) - 32) / 64
    >>> signal = np.exp(1j * np.pi * (2 * 5 * time + 20 * time**2 + 8 * time**3))
    >>> spectrum = abs(lpft(signal, time, 20, 8))
    >>> int(spectrum.argmax()) - 32, round(float(spectrum.max()))
    (5, 64)
    """
    signal = _samples("signal", signal)
    time, step = _even_axis("slow_time", slow_time)
    if len(time) != signal.shape[-1]:
        raise InputError(f"slow_time has {len(time)} values, and signal's last axis {signal.shape[-1]}.")
    quadratic, cubic = _reals("quadratic", quadratic), _reals("cubic", cubic)
    linear = 2 * fft.fftshift(fft.fftfreq(len(time), step))
    try:
        grid = np.stack(np.broadcast_arrays(linear, quadratic[..., None], cubic[..., None]), axis=-1)
    except ValueError:
        raise InputError(
            "quadratic and cubic do not broadcast. For a grid, give quadratic[:, None]."
        ) from None
    cells = grid.reshape(-1, 3)
    columns = signal.reshape(-1, len(time)).T
    parts = [polynomial_fourier(columns, time, cells[rows]) for rows in row_blocks(len(cells))]
    return np.concatenate(parts).T.reshape(*signal.shape[:-1], *grid.shape[:-1])


def frft(signal: ArrayLike, order: ArrayLike) -> NDArray:
    """The unitary fractional Fourier transform, by the angle order pi / 2.

    X(u) = sqrt(1 - j cot) integral of x(t) exp(j pi (cot t^2 - 2 csc t u + cot u^2)) dt.

    Parameters
    ----------
    signal : (..., sample)
        Sample n of N lies at (n - N // 2) / sqrt(N), going in and coming out.
    order : float or array
        1 is the centred DFT, and -1 its inverse.

    Returns
    -------
    rotated : (..., *order, sample)

    References
    ----------
    Ozaktas, Arikan, Kutay and Bozdagi, "Digital computation of the fractional Fourier transform" (1996),
    doi:10.1109/78.536672.

    Examples
    --------
    >>> np.allclose(frft(np.ones(9), 1), [0, 0, 0, 0, 3, 0, 0, 0, 0], atol=1e-5)
    True
    """
    return np.apply_along_axis(fractional_fourier, -1, _samples("signal", signal), _reals("order", order))


def wigner_ville(signal: ArrayLike, prf: float, lag_window: float) -> tuple[NDArray, NDArray]:
    """W(t, f) = sum over lags of window(lag) s(t + lag / 2) conj(s(t - lag / 2)) exp(-j 2 pi f lag).

    Parameters
    ----------
    signal : (..., pulse)
    prf : float
        In Hz.
    lag_window : float
        The standard deviation of the Gaussian window, in s of lag.

    Returns
    -------
    distribution : (..., frequency, pulse)
    frequencies : (frequency,)
        In Hz, within prf / 4 of 0: the distribution repeats every prf / 2.

    References
    ----------
    Ren Dong-chen, Tang Zi-yue and Zhang Shou-rong, "The Imaging Technique of Bistatic SAR with Stationary
    Transmitter to Moving Targets" (2004), article 1009-5896(2004)07-1126-05, applies it to movers.

    Examples
    --------
    >>> plane, frequencies = wigner_ville(np.exp(2j * np.pi * 10 * np.arange(128) / 128), 128, 0.2)
    >>> float(frequencies[plane[:, 64].argmax()])
    10.0
    """
    signal = _samples("signal", signal)
    prf = _positive("prf", prf)
    count = signal.shape[-1]
    window = wigner.lag_window(_positive("lag_window", lag_window) * prf, count)
    bins = max(count, 2 * len(window))
    plane = np.apply_along_axis(wigner.wigner_ville, -1, signal, window, np.arange(count), bins)
    return fft.fftshift(plane, axes=-1).swapaxes(-1, -2), fft.fftshift(fft.fftfreq(bins, 2 / prf))


def csmusic(signals: ArrayLike, steering: ArrayLike) -> NDArray:
    """Cross-spectrum MUSIC for one chirp: 1 / |noise subspace . unit steering vector|^2.

    The pulses are cut into thirds x1, x2, x3. The subspace is that of the cross-correlation of
    x2 conj(x1) with x3 conj(x2).

    Parameters
    ----------
    signals : (channel, pulse)
    steering : (..., channel)
        What each candidate predicts for x3 conj(x2) across the channels, at any scale.

    Returns
    -------
    spectrum : (...)

    References
    ----------
    Li Chen-lei, Liu Mei, Zhao Bo-wen and Zhang Lei, "Cross Spectrum MUSIC Method of Finely Focusing Ground
    Moving Target on Spaceborne Distributed SAR" (2014), doi:10.3724/SP.J.1146.2013.01456.

    Examples
    --------
    >>> signals = np.exp(0.01j * np.outer(np.arange(4), np.arange(90)))
    >>> steps = np.linspace(-1, 1, 21)
    >>> spectrum = csmusic(signals, np.exp(1j * np.outer(steps, np.arange(4))))
    >>> round(float(steps[spectrum.argmax()]), 1)
    0.3
    """
    signals = _samples("signals", signals)
    steering = _numbers("steering", steering).astype(complex)
    if signals.ndim != 2 or len(signals) < 2 or signals.shape[1] < 3 or not signals.any():
        raise InputError("signals must be (channel, pulse), at least 2 by 3, and not all zero.")
    if steering.shape[-1:] != signals.shape[:1] or not steering.any(axis=-1).all():
        raise InputError(f"steering must hold nonzero vectors of {len(signals)} channels on its last axis.")
    vectors = steering.reshape(-1, len(signals))
    vectors = vectors / np.sqrt(np.mean(np.abs(vectors) ** 2, axis=1, keepdims=True))
    return cross_spectrum.music_spectrum(signals, vectors).reshape(steering.shape[:-1])


def pga(
    image: ArrayLike, axis: int = -1, weighted: bool = False, window: float | None = None
) -> tuple[NDArray, NDArray]:
    """Phase gradient autofocus.

    Each line's brightest target is centred and windowed. With G its spectrum, the phase steps by the
    angle of the sum over lines of G[k + 1] conj(G[k]). It repeats while the entropy falls, so a sharp image
    comes back as it was.

    Parameters
    ----------
    image : array
        Complex, with its azimuth spectrum centred on 0. All lines share one error.
    axis : int
        The azimuth axis.
    weighted : bool
        Whether a line counts by the steadiness of its target's amplitude, where that gives the sharper image.
    window : float, optional
        The first window's width in pixels. By default it is chosen from the blur.

    Returns
    -------
    focused : array
    phase : (azimuth,)
        In rad, less its best line. fftshift(fft(image)) along `axis` held exp(+j phase).

    References
    ----------
    Wahl, Eichel, Ghiglia and Jakowatz, "Phase gradient autofocus: a robust tool for high resolution SAR
    phase correction" (1994), doi:10.1109/7.303752.

    Examples
    --------
    >>> error = 40 * np.linspace(-1, 1, 256) ** 2
    >>> image = np.fft.ifft(np.fft.fft(np.eye(256)[::16]) * np.fft.ifftshift(np.exp(1j * error)))
    >>> focused, phase = pga(image, axis=1)
    >>> bool(np.std(phase - error) < 0.1)
    True
    """
    spectra, imager = _aperture(image, axis)
    data = unit_scaled(spectra.reshape(-1, spectra.shape[-1]))
    widest = None if window is None else _positive("window", window) / (2 * data.shape[1])
    phase = autofocus.repeated_phase_gradient(data, imager, weighted=bool(weighted), widest=widest)
    return _focused(spectra, phase, axis), phase


def minimum_entropy(image: ArrayLike, axis: int = -1, order: int = 24) -> tuple[NDArray, NDArray]:
    """Autofocus by the Legendre series of phase that gives the least `entropy`, searched from 0.

    Parameters
    ----------
    image : array
        As for `pga`.
    axis : int
        The azimuth axis.
    order : int
        Of the series, from 2 to 200.

    Returns
    -------
    focused, phase : array
        As for `pga`, with the same sign.

    References
    ----------
    Wang and Liu, "SAR Minimum-Entropy Autofocus Using an Adaptive-Order Polynomial Model" (2006),
    doi:10.1109/LGRS.2006.878446. Here the order is given, and all terms are searched together.

    Examples
    --------
    >>> error = 5 * np.linspace(-1, 1, 128) ** 2
    >>> image = np.fft.ifft(np.fft.fft(np.eye(128)[::16]) * np.fft.ifftshift(np.exp(1j * error)))
    >>> focused, phase = minimum_entropy(image, axis=1, order=4)
    >>> bool(np.std(phase - error) < 0.1)
    True
    """
    if not isinstance(order, int | np.integer) or not 2 <= order <= _HIGHEST_ORDER:
        raise InputError(f"order must be a whole number from 2 to {_HIGHEST_ORDER}, not {order!r}.")
    spectra, imager = _aperture(image, axis)
    data = spectra.reshape(-1, spectra.shape[-1])
    phase = common_phase(data, imager, Invariant(algorithm="entropy", order=int(order)))
    return _focused(spectra, phase, axis), phase


def backproject(
    profiles: ArrayLike,
    ranges: ArrayLike,
    tx_position: ArrayLike,
    rx_position: ArrayLike,
    carrier_frequency: float,
    bandwidth: float,
    x: ArrayLike,
    y: ArrayLike,
) -> NDArray:
    """Backprojection onto z = 0: the mean over pulses of profile(R) exp(+j 4 pi R / wavelength).

    R is half the path from the transmitter through the pixel to the receiver.

    Parameters
    ----------
    profiles : (pulse, range)
        Compressed echoes, in which a point has the phase -4 pi R / wavelength.
    ranges : (range,)
        R of each sample, in m, evenly spaced and rising.
    tx_position, rx_position : (pulse, 3) or (3,)
        In m.
    carrier_frequency, bandwidth : float
        In Hz.
    x, y : (x,) and (y,)
        The pixels' coordinates in m, evenly spaced.

    Returns
    -------
    image : (y, x)

    References
    ----------
    Gorham and Moore, "SAR image formation toolbox for MATLAB" (2010), doi:10.1117/12.855375.

    Examples
    --------
    >>> track = np.linspace([-50, -1000, 500], [50, -1000, 500], 64)
    >>> distance = np.linalg.norm(track - [2, -3, 0], axis=1)[:, None]
    >>> ranges, axis = np.arange(1080, 1160, 0.5), np.arange(-5, 6)
    >>> profiles = np.sinc(ranges - distance) * np.exp(-4j * np.pi * distance * 1e9 / 299792458)
    >>> image = backproject(profiles, ranges, track, track, 1e9, 150e6, axis, axis)
    >>> bool(abs(image[2, 7] - 1) < 0.01)
    True
    """
    profiles = _samples("profiles", profiles)
    ranges, spacing = _even_axis("ranges", ranges)
    if profiles.shape[1:] != ranges.shape or spacing < 0:
        raise InputError("give profiles as (pulse, range), and one rising range for each column.")
    count = len(profiles)
    resolution = SPEED_OF_LIGHT / (2 * _positive("bandwidth", bandwidth))
    wavenumber = 4 * np.pi * _positive("carrier_frequency", carrier_frequency) / SPEED_OF_LIGHT
    if spacing > MAX_OCCUPANCY * resolution:
        profiles = upsample(profiles, 2 * len(ranges))
        spacing /= 2
    x, x_step = _even_axis("x", x)
    y, y_step = _even_axis("y", y)
    plane = backprojection.Plane(
        origin=np.array([x[0], y[0], 0]),
        row_step=np.array([0, y_step, 0]),
        column_step=np.array([x_step, 0, 0]),
        shape=(len(y), len(x)),
    )
    pulses = backprojection.Pulses(
        samples=profiles,
        origin=np.full(count, ranges[0]),
        transmitter=_track("tx_position", tx_position, count),
        receiver=_track("rx_position", rx_position, count),
        weights=np.full(count, np.exp(1j * wavenumber * ranges[0]) / count),
        spacing=spacing,
        resolution=resolution,
        wavenumber=wavenumber,
        periodic=False,
    )
    return backprojection.backproject_plane(pulses, plane)


def entropy(image: ArrayLike) -> float:
    """-sum p ln p, with p = |image|^2 / sum |image|^2. Lower is sharper.

    Parameters
    ----------
    image : array
        Amplitudes. All zeros give NaN.

    References
    ----------
    Wang and Liu, "SAR Minimum-Entropy Autofocus Using an Adaptive-Order Polynomial Model" (2006),
    doi:10.1109/LGRS.2006.878446.

    Examples
    --------
    >>> round(entropy([1, 1j]), 3)
    0.693
    """
    return quality.entropy(_numbers("image", image))


def contrast(image: ArrayLike) -> float:
    """std(|image|^2) / mean(|image|^2). Higher is sharper.

    Parameters
    ----------
    image : array
        Amplitudes. All zeros give NaN.

    References
    ----------
    He Si-san, Long Ge-nong, Zhao Hui-ning and Feng Cun-qian, "ISAR Imaging and Cross Scaling for Non-uniform
    Rotating Targets" (2012), doi:10.3969/j.issn.1009-3516.2012.04.008.

    Examples
    --------
    >>> contrast([0, 2])
    1.0
    """
    return quality.contrast(_numbers("image", image))


def point_response(cut: ArrayLike, spacing: float = 1.0) -> quality.PointResponse:
    """The width at -3 dB, and the peak and integrated sidelobe ratios, about a cut's largest sample.

    Parameters
    ----------
    cut : (sample,)
        Complex amplitudes through a point.
    spacing : float
        Between samples.

    Returns
    -------
    width, pslr, islr : float
        In the unit of `spacing`, dB and dB. Sidelobes count out to 10 null spacings. What the cut is too
        short to show is NaN.

    References
    ----------
    Cumming and Wong, "Digital Processing of Synthetic Aperture Radar Data" (2005), Artech House.

    Examples
    --------
    >>> response = point_response(np.sinc(np.arange(-64, 65) / 4), 0.25)
    >>> round(float(response.width), 2), round(response.pslr, 1)
    (0.89, -13.3)
    """
    cut = _numbers("cut", cut)
    if cut.ndim != 1:
        raise InputError(f"cut has the shape {cut.shape}. Give one row or column through the point.")
    return quality.point_response(cut, _positive("spacing", spacing))


def dpca(echo: ArrayLike, leads: ArrayLike, prf: float) -> NDArray:
    """Displaced phase centre antenna: delay each channel by its lead, and subtract their mean from each.

    The delays are circular and need not be whole pulses. Clutter is left in the first and last few pulses.

    Parameters
    ----------
    echo : (channel, ..., pulse)
        Balanced channels along one straight track, with the clutter's Doppler within half the PRF of 0.
    leads : (channel,)
        How much sooner each channel sees the ground (s). With one transmitter on the platform, it is the
        receiver's offset along track over twice the speed.
    prf : float
        In Hz.

    Returns
    -------
    cancelled : (channel, ..., pulse)

    References
    ----------
    Ward, "Space-Time Adaptive Processing for Airborne Radar" (1994), MIT Lincoln Laboratory report 1015.

    Examples
    --------
    >>> leads = np.array([0, 1.3e-3])
    >>> time = np.arange(100) / 1000
    >>> ground = np.exp(2j * np.pi * 50 * (time + leads[:, None]))
    >>> bool(abs(dpca(ground, leads, 1000)).max() < 1e-5)
    True
    """
    echo, leads = _samples("echo", echo), _reals("leads", leads, dimensions=1)
    if echo.ndim < 2 or not len(echo) == len(leads) > 1:
        raise InputError(f"echo {echo.shape} needs two or more channels first, and one lead for each.")
    doppler = fft.fftfreq(echo.shape[-1], 1 / _positive("prf", prf))
    aligned = np.moveaxis(fft.fft(echo), 0, -1) * phasor(-2 * np.pi * np.outer(doppler, leads))
    return fft.ifft(np.moveaxis(aligned @ dpca_projection(len(leads)).astype(np.float32), -1, 0))


def stap(
    echo: ArrayLike,
    steering: ArrayLike,
    doppler: ArrayLike,
    prf: float,
    bins: int = 3,
    guard_cells: int = 2,
    loading: float = 1.0,
) -> NDArray:
    """Post-Doppler space-time adaptive processing: the adaptive matched filter |s^H R^-1 x|^2 / (s^H R^-1 s).

    x holds all channels in a few neighbouring Doppler bins. R is trained for each range cell on all others.

    Parameters
    ----------
    echo : (channel, range, pulse)
        Range profiles, short enough that a target stays in its cell.
    steering : (..., channel)
        A target's complex gain in each channel, for each direction to look in.
    doppler : (frequency,)
        In Hz. A target goes as exp(+j 2 pi doppler t).
    prf : float
        In Hz.
    bins : int
        Doppler bins that adapt together. As many as there are pulses gives the fully adaptive filter.
    guard_cells : int
        Range cells on each side that are left out of a cell's training.
    loading : float
        Added to R's diagonal, in units of its median eigenvalue.

    Returns
    -------
    power : (..., range, frequency)
        Its mean is near 1 in clutter and noise.

    References
    ----------
    Ward, "Space-Time Adaptive Processing for Airborne Radar" (1994), MIT Lincoln Laboratory report 1015.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> echo = random.normal(size=(4, 200, 16, 2)) @ [1, 1j]
    >>> echo += 100 * random.normal(size=(200, 16))  # ground from broadside, at every Doppler
    >>> steering = np.exp(1j * np.arange(4))
    >>> echo[:, 70] += 3 * np.outer(steering, np.exp(2j * np.pi * 250 * np.arange(16) / 1000))
    >>> power = stap(echo, steering, [0, 125, 250], 1000)
    >>> tuple(map(int, np.unravel_index(power.argmax(), power.shape)))
    (70, 2)
    """
    echo, steering = _numbers("echo", echo).astype(complex), _numbers("steering", steering)
    if echo.ndim != 3 or steering.shape[-1:] != echo.shape[:1]:
        raise InputError(f"echo {echo.shape} must be (channel, range, pulse), and steering (..., channel).")
    _, gates, pulses = echo.shape
    bins, guard_cells = _count("bins", bins, 1, pulses), _count("guard_cells", guard_cells, 0, gates // 2 - 1)
    loading = float(_reals("loading", loading, dimensions=0))
    if loading < 0:
        raise InputError(f"loading cannot be negative, as {loading:g} is.")
    offsets = np.arange(bins) - bins // 2
    looks = np.kron(steering.reshape(-1, len(echo)), offsets == 0)
    planes = []
    for cycles in _reals("doppler", np.atleast_1d(doppler), dimensions=1) / _positive("prf", prf):
        filters = np.exp(-2j * np.pi * np.outer(np.arange(pulses), cycles + offsets / pulses))
        snapshots = (echo @ filters).swapaxes(1, 2).reshape(-1, gates)
        planes.append(adaptive_power(snapshots, looks, guard_cells, loading))
    return np.stack(planes, axis=-1).reshape(*steering.shape[:-1], gates, -1)


def cfar(
    power: ArrayLike, false_alarm_rate: float, guard_cells: ArrayLike = 2, training_cells: ArrayLike = 8
) -> tuple[NDArray, NDArray]:
    """Cell-averaging detection at a constant false-alarm rate, in any number of dimensions.

    Parameters
    ----------
    power : array
        Squared magnitudes. The rate holds where they are independent and exponential.
    false_alarm_rate : float
        For each cell.
    guard_cells, training_cells : int, or one for each axis
        On each side of a cell: those left out, and those beyond them that are averaged. Near an edge there
        are fewer, and the threshold allows for that.

    Returns
    -------
    detected, threshold : arrays of the same shape

    References
    ----------
    Richards, "Fundamentals of Radar Signal Processing" (2005), McGraw-Hill.

    Examples
    --------
    >>> power = np.random.default_rng(0).exponential(size=1000) * np.linspace(1, 100, 1000)
    >>> power[20] = 150
    >>> np.flatnonzero(cfar(power, 1e-6)[0]).tolist()
    [20]
    """
    power = _reals("power", power)
    if not power.ndim or power.min() < 0:
        raise InputError("power must be an array with no negative value. Give squared magnitudes, not dB.")
    rate = _positive("false_alarm_rate", false_alarm_rate)
    if rate >= 1:
        raise InputError(f"false_alarm_rate must be below 1, not {rate:g}.")
    guard = _counts("guard_cells", guard_cells, power.ndim)
    level, counts = training_mean(power, guard, _counts("training_cells", training_cells, power.ndim))
    if not counts.all():
        raise InputError("a cell has no training cells. Lower guard_cells, or raise training_cells.")
    threshold = level * cell_averaging_factor(counts, rate)
    return power > threshold, threshold


def _count(name: str, value: object, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def _counts(name: str, values: ArrayLike, axes: int) -> list[int]:
    given = np.ravel(values).tolist()
    if len(given) not in (1, axes):
        raise InputError(f"{name} must be one number, or one for each of the {axes} axes.")
    return [_count(name, each, 0, MAX_AXIS) for each in given] * (axes // len(given))


def _numbers(name: str, values: ArrayLike) -> NDArray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be an array of numbers, with rows of one length.") from None
    if array.dtype.kind not in "biufc" or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers, and at least one.")
    return array if array.dtype.kind in "fc" else array.astype(float)


def _samples(name: str, values: ArrayLike) -> NDArray[np.complex64]:
    return np.ascontiguousarray(_numbers(name, values), np.complex64)


def _reals(name: str, values: ArrayLike, dimensions: int | None = None) -> NDArray:
    array = _numbers(name, values)
    if np.iscomplexobj(array):
        raise InputError(f"{name} must be real.")
    if dimensions not in (None, array.ndim):
        raise InputError(f"{name} must have {dimensions} dimensions, not the shape {array.shape}.")
    return array.astype(float)


def _positive(name: str, value: float) -> float:
    number = float(_reals(name, value, dimensions=0))
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    return number


def _even_axis(name: str, values: ArrayLike) -> tuple[NDArray, float]:
    """The values and their step, which is 1 for a single value."""
    axis = _reals(name, values, dimensions=1)
    step = float(np.diff(axis).mean()) if len(axis) > 1 else 1.0
    if np.abs(axis - axis[0] - step * np.arange(len(axis))).max() >= _UNEVENNESS * abs(step):
        raise InputError(f"{name} must be evenly spaced.")
    return axis, step


def _track(name: str, positions: ArrayLike, count: int) -> NDArray:
    positions = _reals(name, positions)
    if positions.shape not in ((3,), (count, 3)):
        raise InputError(f"{name} must have the shape ({count}, 3) or (3,), not {positions.shape}.")
    return np.broadcast_to(positions, (count, 3))


def _aperture(image: ArrayLike, axis: int) -> tuple[NDArray, operators.Operator]:
    """The image's centred spectra (..., azimuth), and the operator that images them twice as finely."""
    image = _samples("image", image)
    if not isinstance(axis, int | np.integer) or not -image.ndim <= axis < image.ndim:
        raise InputError(f"an image of shape {image.shape} has no axis {axis!r}.")
    count = image.shape[axis]
    if count < _FEWEST_PULSES:
        raise InputError(f"autofocus needs {_FEWEST_PULSES} samples in azimuth, and axis {axis} has {count}.")
    spectra = compression.spectra_from_profiles(np.moveaxis(image, axis, -1))
    return spectra, operators.centred_fourier(count, 2 * count, inverse=True)


def _focused(spectra: NDArray, phase: NDArray, axis: int) -> NDArray:
    return np.moveaxis(compression.profiles_from_spectra(spectra * phasor(-phase)), -1, axis)
