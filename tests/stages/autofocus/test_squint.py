import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scenes import in_memory
from scipy.io import loadmat

import sarflow
from sarflow.pipeline.executor import Executor
from sarflow.pipeline.readers.gotcha import read_gotcha
from sarflow.stages.autofocus import swath as swaths
from sarflow.stages.echo import validate_echo
from sarflow.stages.image import geocode
from sarflow.stages.image.backproject import backproject
from sarflow.stages.image.grid import ImageParameters
from sarflow.stages.image.sparse import imaging_operator
from sarflow.stages.image.squint import Azimuth
from sarflow.stages.kernels import operators
from sarflow.stages.kernels.quality import point_response
from sarflow.stages.kernels.signal import upsample
from sarflow.stages.measure import probes
from sarflow.stages.migrate import keystone
from sarflow.stages.model.flight import Flight
from sarflow.stages.model.track_error import POLYNOMIAL_TERMS, Errors, common_operator, warp_operator
from sarflow.stages.prepare.compress import compress
from sarflow.stages.prepare.undersample import Undersampling, undersample
from sarflow.stages.simulate import echoes

NARROW = {"radar.swath": 64}
CLEAN_GRID = {
    "scene.content": "grid",
    "scene.track_error": "none",
    "scene.snr_db": "inf",
    "autofocus.method": "none",
}
RAW = {
    "radar.domain": "fast_time",
    "radar.pulse_duration": 5e-7,
    "radar.sample_rate": 360e6,
    "radar.pulses": 401,
}
BEFORE_AUTOFOCUS = ("radar", "scene", "echo", "flight", "compress", "keystone", "migrate")


def squint(settings, *wanted, **options):
    return in_memory("squint-autofocus", NARROW | settings, *wanted, **options)


def noise(*shape):
    return (
        np.random.default_rng(len(shape))
        .standard_normal((*shape, 2))
        .astype(np.float32)
        .view(np.complex64)[..., 0]
    )


def assert_adjoint(operator, data):
    forward = operator.forward(data)
    other = (forward + np.abs(forward).std() * noise(*forward.shape)[::-1]).astype(np.complex64)
    products = np.vdot(other.astype(complex), forward), np.vdot(operator.adjoint(other).astype(complex), data)
    assert abs(products[0] - products[1]) < 1e-5 * abs(products[0])


@pytest.mark.parametrize("radar", [{"radar.pulses": 300}, RAW])
def test_every_operator_against_its_adjoint(radar):
    done = squint(radar | CLEAN_GRID, "migrate")
    echo, flight, ranges = done["echo"], Flight.of(done["flight"]), done["migrate"]["range"].values
    frequencies, count = keystone.band_frequencies(echo, flight), len(flight.time)
    wave = np.sin(9 * flight.time)
    errors = Errors(3 * wave, 0.1 * wave, np.outer(wave, [0.02, -0.04, 0.03]))
    assert_adjoint(keystone.walk_operator(echo, flight), noise(*echo["echo"].shape))
    assert_adjoint(
        keystone.keystone_operator(frequencies, echo["slow_time"].values, flight),
        noise(len(frequencies), flight.pulses),
    )
    assert_adjoint(
        keystone.migration_operator(frequencies, flight.time, flight), noise(count, len(frequencies))
    )
    assert_adjoint(common_operator(errors.phase, errors.shift, ranges), noise(count, len(ranges)))
    assert_adjoint(warp_operator(ranges[:9], errors.transverse, flight), noise(9, count))
    for form in ("closed", "fitted"):
        azimuth, rows = Azimuth.design(flight, form).operator(ranges), noise(len(ranges), count)
        assert_adjoint(azimuth, rows)
        np.testing.assert_allclose(azimuth.adjoint(azimuth.forward(rows)), rows, atol=1e-4)
    assert_adjoint(imaging_operator(echo, Azimuth.design(flight), errors)[0], noise(*echo["echo"].shape))
    assert_adjoint(
        operators.PolarImager(*np.random.default_rng(0).uniform(-2, 2, (2, 20, 30)), (32, 48)), noise(20, 30)
    )


def test_keystone_resamples_a_tone():
    tone, scales = (
        np.exp(2j * np.pi * 0.2 * (np.arange(200) - 99.5)).astype(np.complex64),
        np.array([0.98, 1.03]),
    )
    resampled = operators.keystone(scales, 200, 224).forward(np.tile(tone, (2, 1)))
    expected = np.sqrt(scales)[:, None] * np.exp(2j * np.pi * 0.2 * np.outer(scales, np.arange(224) - 111.5))
    np.testing.assert_allclose(resampled[:, 60:-60], expected[:, 60:-60], atol=0.02)


def test_the_closed_form_has_its_derived_coefficients():
    flight = Flight.of(
        squint({}, "flight", given={"echo": squint({}, "radar")["radar"], "scene": None})["flight"]
    )
    assert flight.histories(flight.points([0.0], [0.0]))[0, 2:4] == pytest.approx([-173.71, -1.918], rel=2e-3)
    closed, fitted = (Azimuth.design(flight, form) for form in ("closed", "fitted"))
    assert closed.residual == pytest.approx(2.8, abs=0.3) and fitted.residual < 0.03
    placed = np.polynomial.polynomial.polyval([-400, 400], fitted.filters(np.zeros(1)).placement[0])
    assert placed == pytest.approx([-369.5, 440.4], abs=3)


def test_the_closed_form_takes_out_a_correction_that_all_points_share():
    flight = Flight.of(
        squint({}, "flight", given={"echo": squint({}, "radar")["radar"], "scene": None})["flight"]
    )
    plain = Azimuth.design(flight, "closed").residual
    # The series stop at the fourth order, so some of a quartic term stays.
    for power, value, most in [(3, 0.5, 1), (4, -0.3, 1.1), (4, 0.3, 3)]:
        correction = value * (np.array([power, 0, 0]) == POLYNOMIAL_TERMS).all(axis=1)
        assert Azimuth.design(flight, "closed", correction).residual < most * plain


def test_a_varying_filter_against_the_direct_sum():
    data = noise(3, 64)
    strength = 2 * np.sin(np.arange(64) / 9)
    phase = (2 * np.fft.fftfreq(64)) ** 2
    turns = np.outer(phase, strength) + 2 * np.pi * np.outer(np.fft.fftfreq(64), np.arange(64))
    exact = np.fft.fft(data) @ np.exp(1j * turns) / 64
    blended = operators.VaryingFilter.of_phase(strength, phase).forward(data)
    assert np.linalg.norm(blended - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("swath", [64, pytest.param(1050, marks=pytest.mark.slow)])
def test_points_without_track_error_focus_as_by_backprojection(swath):
    done = squint(CLEAN_GRID | {"radar.swath": swath}, "image")
    image, flight = done["image"]["image"], Flight.of(done["flight"])
    steps = [float(image[dim][1] - image[dim][0]) for dim in image.dims]
    rows = np.abs(image["range"].values[:, None] - np.array([-1, 0, 1]) * 0.9 * 0.42 * flight.swath).argmin(
        axis=0
    )
    for row in rows:
        for columns in np.array_split(
            np.arange(image.shape[1]), [int(0.35 * image.shape[1]), int(0.65 * image.shape[1])]
        ):
            chip = upsample(image.values[max(0, row - 14) : row + 15, columns].T, 8 * 29).T
            peak = np.unravel_index(np.abs(chip).argmax(), chip.shape)
            across = point_response(chip[peak[0]], steps[1])
            assert across.pslr < -12.8 and across.islr < -9.8
    middle = image.sel(range=slice(-8, 8), cross_range=slice(-8, 8))
    widths = [
        point_response(middle.sel({other: 0}).values, step).width
        for other, step in zip(image.dims[::-1], steps, strict=True)
    ]
    assert widths == pytest.approx([0.442, 0.416], rel=0.03)

    # Along the line of equal range, which is square to the line of sight: turn the tracks to lay it along x.
    turn = np.array([[0.5, np.sqrt(0.75), 0], [-np.sqrt(0.75), 0.5, 0], [0, 0, 1]])
    echo = done["echo"].assign(
        {
            name: done["echo"][name].copy(data=done["echo"][name].values @ turn)
            for name in ("tx_position", "rx_position")
        }
    )
    echo.attrs["scene_centre"] = (flight.centre @ turn).tolist()
    exact = backproject(compress(echo), ImageParameters(size=(1, 128), spacing=0.1, window="none"))[
        "image"
    ].values[0]
    assert point_response(exact, 0.1).width == pytest.approx(widths[1], rel=0.01)


def test_raw_chirps_and_dropped_pulses_land_on_the_ground_where_they_are():
    settings = CLEAN_GRID | RAW | {"ground.spacing": 1.0, "radar.swath": 150}
    done = squint(settings, "echo")
    done["echo"] = done["echo"].drop_isel(pulse=[7, 100, 101])
    x, y, _ = done["scene"]["position"].values[[4, 5]].T
    for place in zip(x, y, strict=True):
        grid = {"ground.spacing": 0.05, "ground.size": 81, "ground.centre": place}
        levels = np.abs(squint(settings | grid, "ground", given=done)["ground"]["image"].values)
        assert levels[40, 40] == pytest.approx(1, abs=0.08) and levels[40, 40] > 0.99 * levels.max()


@pytest.mark.parametrize(
    ("radar", "tolerance"), [({"radar.pulses": 40}, 1e-4), (RAW | {"radar.pulses": 40}, 0.1)]
)
def test_the_dense_simulator_against_the_direct_sum(monkeypatch, radar, tolerance):
    done = squint(radar | {"scene.content": "sparse", "scene.snr_db": "inf"}, "echo")
    monkeypatch.setattr(echoes, "_MANY_POINTS", 0)
    error = echoes.simulate(done["radar"], done["scene"])["echo"] - done["echo"]["echo"]
    assert (
        0 < np.linalg.norm(error) < tolerance * np.linalg.norm(done["echo"]["echo"])
    )  # sampled chirps alias


@pytest.mark.parametrize("swath", [96, pytest.param(1050, marks=pytest.mark.slow)])
@pytest.mark.parametrize("error", ["mild", "hard"])
def test_the_gap_that_each_method_closes(swath, error):
    size = {"radar.swath": swath, "scene.track_error": error}
    done = squint(size | {"autofocus.method": "sparse"}, "score")
    given, start = {name: done[name] for name in BEFORE_AUTOFOCUS}, done["score"]["entropy"]
    gap = (
        start
        - squint(size | {"scene.track_error": "none", "autofocus.method": "none"}, "measure")["measure"][
            "entropy"
        ]
    )
    refined = squint(size, "score", given=given)
    scores = refined["score"]
    assert (
        start - scores["entropy"] > 0.9 * gap
        and scores["worst_pslr"] < -10
        and scores["worst_peak_loss"] < 0.5
    )
    along_sight = Flight.of(done["flight"]).sight(Flight.of(done["flight"]).centre, 0.0)[0]
    found = np.interp(
        done["scene"]["slow_time"],
        refined["autofocus"]["slow_time"],
        along_sight @ refined["autofocus"]["track_error"].values,
    )
    assert np.std(found - along_sight @ done["scene"]["track_error"].values) < 0.002
    if error == "mild":
        paper = squint(size | {"autofocus.method": "paper"}, "measure", given=given)
        assert start - paper["measure"]["entropy"] > 0.6 * gap
        closed = size | {"filters.form": "closed"}
        papers, sparse = (
            squint(closed, "score", given=given | {"autofocus": each["autofocus"]})["score"]
            for each in (paper, done)
        )
        assert papers["entropy"] < sparse["entropy"] - 0.05
        assert papers["worst_peak_loss"] < sparse["worst_peak_loss"] - 1


@pytest.mark.parametrize(
    ("squint_angle", "acceleration", "error"),
    [("40 deg", [-1, 2, 1], "mild"), ("70 deg", [3, -2, 0.5], "hard")],
)
def test_other_flights(squint_angle, acceleration, error):
    flight = {"radar.swath": 96, "radar.squint": squint_angle, "radar.acceleration": acceleration}
    scores = squint(flight | {"scene.track_error": error}, "score")["score"]
    assert scores["worst_peak_loss"] < 0.5 and scores["worst_pslr"] < -10


def test_the_independently_simulated_echo(data):
    given = {
        "radar": None,
        "scene": None,
        "echo": validate_echo(xr.open_zarr(data / "simulated/squint-autofocus.zarr").load()),
    }
    quality = squint({}, "measure", given=given)["measure"]
    assert quality["cross_range_pslr"] < -12.8 and quality["cross_range_width"] < 0.45


@pytest.mark.parametrize("method", ["pga", "refined"])
def test_a_correction_that_would_blur_is_refused_aloud(method, monkeypatch):
    monkeypatch.setattr(
        "sarflow.stages.autofocus.squint.common_phase",
        lambda data, *_: 30 * np.linspace(-1, 1, data.shape[1]) ** 8,
    )
    monkeypatch.setattr("sarflow.stages.autofocus.squint._LEAST_CONTRAST", np.inf)
    errors = squint(
        {"scene.track_error": "none", "autofocus.method": method, "radar.pulses": 600}, "autofocus"
    )["autofocus"]
    assert not errors["phase_error"].any() and "did not make the image sharper" in errors.attrs["notes"][0]


@pytest.mark.parametrize("swath", [48, pytest.param(1050, marks=pytest.mark.slow)])
def test_withheld_samples_are_predicted(swath):
    done = in_memory("squint-undersampled", {"radar.swath": swath}, "prediction")
    assert np.mean(done["sample"]["echo"] != 0) == pytest.approx(0.36, abs=0.005)
    assert done["prediction"]["withheld_error_db"] < -15


def test_a_picture_as_reflectivity_is_known_by_its_content(here):
    pixels = np.zeros((21, 31), np.uint8)
    pixels[2, 25] = 255
    Image.fromarray(pixels).save("dot.png")
    settings = (
        NARROW
        | {
            "radar.pulses": 600,
            "scene.reflectivity": "dot.png",
            "scene.pixel_spacing": 1.0,
            "ground.size": 64,
            "ground.spacing": 0.5,
        }
        | CLEAN_GRID
    )
    tree = sarflow.run("squint-autofocus", set=settings, until="ground", report=False)
    levels = np.abs(tree["ground"]["image"].load())
    peak, centre = levels[levels.argmax(...)], tree["flight"]["centre"].values
    assert (float(peak["x"]) - centre[0], float(peak["y"]) - centre[1]) == pytest.approx((10, 8), abs=1.2)
    Image.fromarray(pixels[::-1]).save("dot.png")
    assert (
        sarflow.run("squint-autofocus", set=settings, until="scene", report=False).attrs["stages"][-1][
            "status"
        ]
        == "computed"
    )


def test_blocks_give_what_the_whole_does(here, monkeypatch):
    settings = NARROW | {"radar.pulses": 500, "autofocus.method": "wpga"}
    whole = in_memory("squint-autofocus", settings, "image")["image"]["image"]
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**17)
    monkeypatch.setattr(Executor, "task_memory", lambda self: 2**33)
    cut = sarflow.run("squint-autofocus", set=settings, until="image", report=False)["image"]["image"]
    assert len(cut.chunks[0]) > 3
    np.testing.assert_allclose(cut, whole, atol=2e-3 * float(np.abs(whole).max()))


@pytest.mark.parametrize("method", ["refined", "paper", "wpga"])
def test_autofocus_from_strips_finds_what_it_does_from_the_whole(here, monkeypatch, method):
    settings = {"radar.swath": 96, "radar.pulses": 1000, "radar.prf": 500, "autofocus.method": method}
    whole = squint(settings, "autofocus")["autofocus"]
    monkeypatch.setattr(swaths, "_HELD_SAMPLES", 0)
    monkeypatch.setattr(swaths, "_STRIP_SAMPLES", 2**16)
    cut = sarflow.run("squint-autofocus", set=settings, until="autofocus", report=False)["autofocus"]
    assert whole["entropy_after"] < whole["entropy_before"] - 0.1
    assert float(cut["entropy_after"]) == pytest.approx(float(whole["entropy_after"]), abs=2e-3)
    assert np.std(cut["phase_error"].values - whole["phase_error"].values) < 0.02


def test_the_ground_in_tiles_is_the_ground_in_one_piece(monkeypatch):
    settings = {"radar.pulses": 300, "autofocus.method": "none", "ground.size": 150, "ground.spacing": 2.0}
    done = squint(settings, "ground")
    whole = done.pop("ground")["image"].values
    assert 0.1 < np.mean(whole != 0) < 0.9
    monkeypatch.setattr(geocode, "_TILE_SIDE", 64)
    monkeypatch.setattr(geocode, "_WINDOW_PIXELS", 2**10)
    tiled = squint(settings, "ground", given=done)["ground"]["image"]
    np.testing.assert_allclose(tiled, whole, atol=1e-5 * np.abs(whole).max())


def test_samples_are_withheld_and_scored_in_blocks_as_in_one_piece(here, monkeypatch):
    settings = {"radar.swath": 32, "radar.pulses": 300, "autofocus.method": "none", "image.iterations": 4}
    done = in_memory("squint-undersampled", settings, "prediction")
    monkeypatch.setattr(Executor, "block_bytes", lambda self: 2**15)
    monkeypatch.setattr(probes, "_BLOCK_SAMPLES", 2**12)
    tree = sarflow.run("squint-undersampled", set=settings, until="prediction", report=False)
    assert tree["sample"]["echo"].encoding["chunks"][0] < 100
    np.testing.assert_array_equal(
        tree["sample"]["echo"], undersample(tree["echo"].to_dataset(), Undersampling())["echo"]
    )
    scores = [float(each["prediction"]["withheld_error_db"]) for each in (tree, done)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


@pytest.mark.parametrize(
    ("error", "method", "most"),
    [("none", "refined", 9.045), ("none", "wpga", 9.045), ("jumps", "refined", 9.6)]
    + [("smooth", method, 9.075) for method in ("refined", "pga", "sparse", "entropy")],
)
def test_measured_gotcha(data, error, method, most):
    files, place = sorted((data / "gotcha").glob("*.mat")), np.linspace(-1, 1, 469)
    phase = {
        "none": 0 * place,
        "smooth": 12 * place**2 + 6 * place**3 + 1.5 * np.sin(5 * np.pi * place),
        "jumps": np.concatenate(
            [loadmat(path, simplify_cells=True)["data"]["af"]["ph_correct"] for path in files]
        ),
    }[error]
    echo = read_gotcha(files)
    given = {
        "radar": None,
        "scene": None,
        "echo": echo.assign(echo=echo["echo"] * np.exp(1j * phase, dtype=np.complex64)[:, None]),
    }
    settings = {"autofocus.method": method, "image.size": 512, "image.spacing": 0.2, "image.window": "none"}
    done = in_memory("spotlight", settings, "measure", "blur", given=given)
    quality = done["measure"]
    print(f"{error}, {method}: entropy {quality['entropy'].item():.3f}")
    assert quality["entropy"] < most and "notes" not in done["blur"].attrs


def test_sub_regions_avoid_the_part_of_the_window_that_holds_only_noise():
    raw = {"radar.domain": "fast_time", "radar.pulse_duration": 5e-7, "radar.swath": 55, "radar.pulses": 1500}
    done = squint(raw, "score")
    assert np.ptp(done["migrate"]["range"].values) > 3 * 55
    assert (np.abs(done["autofocus"]["region_range"]) < 30).all() and done["score"]["worst_pslr"] < -10
