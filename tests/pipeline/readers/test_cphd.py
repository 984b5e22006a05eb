import sys
from pathlib import Path

import numpy as np
import pytest
from echo_files import notes, read
from image_scenes import read_sicd, sicd_faults

import sarflow
from sarflow.stages.errors import InputError
from sarflow.stages.kernels.quality import point_response

cphd = pytest.importorskip("sarkit.cphd")
etree = pytest.importorskip("lxml.etree")

pytestmark = pytest.mark.filterwarnings("ignore:x is east")

PULSES, SAMPLES, POINT = 64, 48, (5.0, -3.5)
STRIP_POINT = (0.0, 1032.0)
WORDS = {"TxTime": 1, "TxPos": 3, "RcvTime": 1, "RcvPos": 3, "SRPPos": 3, "AmpSF": 1, "SC0": 1, "SCSS": 1}
WORDS |= {"FX1": 1, "FX2": 1, "SIGNAL": 1}


def xml(sign, form, channels, domain, pulses, collector):
    offsets = np.cumsum([0, *WORDS.values()])
    fields = "".join(
        f"<{name}><Offset>{offset}</Offset><Size>{size}</Size>"
        f"<Format>{'F8' if size == 1 else 'X=F8;Y=F8;Z=F8;'}</Format></{name}>"
        for (name, size), offset in zip(WORDS.items(), offsets, strict=False)
    )
    listed = "".join(
        f"<Channel><Identifier>{name}</Identifier><NumVectors>{pulses}</NumVectors><NumSamples>{SAMPLES}</NumSamples>"
        f"<SignalArrayByteOffset>{index * pulses * SAMPLES * int(form[-1])}</SignalArrayByteOffset>"
        f"<PVPArrayByteOffset>{index * pulses * 8 * offsets[-1]}</PVPArrayByteOffset></Channel>"
        for index, name in enumerate(channels)
    )
    return etree.fromstring(
        '<CPHD xmlns="http://api.nsgreg.nga.mil/schema/cphd/1.1.0"><CollectionID><Classification>UNCLASSIFIED'
        "</Classification><ReleaseInfo>UNRESTRICTED</ReleaseInfo>"
        f"<CollectorName>{collector}</CollectorName></CollectionID>"
        f"<Global><DomainType>{domain}</DomainType><SGN>{sign:+}</SGN></Global>"
        f"<Data><SignalArrayFormat>{form}</SignalArrayFormat><NumBytesPVP>{8 * offsets[-1]}</NumBytesPVP>"
        f"{listed}</Data><PVP>{fields}</PVP></CPHD>"
    ).getroottree()


def write(
    path,
    sign=-1,
    form="CF8",
    channels=("1",),
    domain="FX",
    *,
    collector="a",
    follows=None,
    strip=False,
    edit=None,
):
    """A point east and south of the reference point, seen from orbit, by the standard's signal model.

    In a strip, the reference point keeps abreast of the radar, and the point is one Doppler ambiguity north.
    `edit` changes the vectors' parameters before the signal is made.
    """
    pulses, prf = (400, 750) if strip else (PULSES, 60)
    point = STRIP_POINT if strip else POINT
    latitude, longitude = np.radians([48.0, -123.0])
    up = np.array(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    north, flattening = np.cross(up, east), 0.00669437999014
    reference = 6378137 / np.sqrt(1 - flattening * up[2] ** 2) * up * [1, 1, 1 - flattening]
    tree = xml(sign, form, channels, domain, pulses, collector)
    vectors = np.zeros(pulses, cphd.get_pvp_dtype(tree))
    vectors["TxTime"] = 10.5 + (np.arange(pulses) - pulses // 2) / prf
    vectors["RcvTime"] = vectors["TxTime"] + 0.004
    for side in ("Tx", "Rcv"):
        flown = np.outer(vectors[f"{side}Time"] - 10.5, 7000 * north + (0 if strip else 1500) * east)
        vectors[f"{side}Pos"] = reference + 5e5 * up - 3.5e5 * east + flown
    northing = 7000 * (vectors["TxTime"] - 10.5) if strip else np.zeros(pulses)
    vectors["SRPPos"] = reference + np.outer(northing, north)
    vectors["SC0"], vectors["SCSS"] = 9.5e9, 4e6
    vectors["AmpSF"] = 1 / np.linspace(40, 120, pulses)
    if edit:
        edit(vectors)

    def delay(point):
        return (
            sum(np.linalg.norm(vectors[side] - point, axis=1) for side in ("TxPos", "RcvPos")) / 299_792_458
        )

    lag = delay(reference + point[0] * east + point[1] * north) - delay(vectors["SRPPos"])
    frequency = vectors["SC0"][:, None] + np.outer(vectors["SCSS"], np.arange(SAMPLES))
    signal = np.exp((follows or sign) * 2j * np.pi * lag[:, None] * frequency) / vectors["AmpSF"][:, None]
    signal[np.abs(northing - point[1]) > 500] = 0
    if vectors["FX2"].any():  # guard bands hold what must not be imaged
        signal[(frequency < vectors["FX1"][:, None]) | (frequency > vectors["FX2"][:, None])] = 300
    stored = np.zeros(signal.shape, cphd.binary_format_string_to_dtype(form))
    if form == "CF8":
        stored[:] = signal
    else:
        stored["real"], stored["imag"] = signal.real.round(), signal.imag.round()
    with Path(path).open("wb") as file, cphd.Writer(file, cphd.Metadata(xmltree=tree)) as writer:
        for name in channels:
            writer.write_signal(name, stored if name == channels[-1] else np.zeros_like(stored))
            writer.write_pvp(name, vectors)
    return path


@pytest.mark.parametrize(("sign", "form"), [(-1, "CF8"), (1, "CI2")])
def test_a_point_is_imaged_at_its_place(here, sign, form):
    settings = {"image.size": 64, "image.spacing": 0.25}
    tree = sarflow.run("spotlight", write("pass", sign, form), set=settings, until="image", report=False)
    image = abs(tree["image"]["image"].load())
    peak = image[image.argmax(...)]
    assert (peak["x"], peak["y"]) == POINT and peak == pytest.approx(1, abs=0.03)
    assert "latitude 48.000000, longitude -123.000000" in notes(tree["echo"])
    np.testing.assert_allclose(abs(tree["echo"]["echo"]), 1, atol=0.02)


def test_a_channel_must_be_chosen(here):
    write("two", form="CI4", channels=("HH", "VV"))
    with pytest.raises(InputError, match=r"input.variable=HH.echo.*'VV.echo'"):
        read("two")
    assert read("two", variable="VV")["echo"].all() and not read("two", variable="HH.echo")["echo"].any()


def test_what_cannot_be_read_is_refused(cli, monkeypatch):
    assert cli("run spotlight --input", write("toa", domain="TOA")).refuses("TOA")
    hopping = write("hopping", edit=lambda vectors: vectors["SC0"][::3].fill(9e9))
    assert cli("run spotlight --input", hopping).refuses("bands far apart")
    Path("cut").write_bytes(Path(write("whole")).read_bytes()[:-8])
    assert cli("run spotlight --input cut").refuses("truncated")
    monkeypatch.setitem(sys.modules, "sarkit", None)
    assert cli("run spotlight --input whole").refuses("pip install sarkit")


def imaged(echo, stage="backproject", **grid):
    return sarflow.apply(stage, sarflow.apply("compress", echo), **grid)["image"]


@pytest.mark.parametrize(("collector", "follows"), [("capella-13", -1), ("Umbra-05", 1)])
def test_capellas_sign_and_no_others_is_overruled(here, collector, follows):
    echo = read(write("pass", sign=1, collector=collector, follows=follows))
    np.testing.assert_allclose(echo["echo"], read(write("plain"))["echo"], atol=1e-5)
    assert ("sign is taken as -1" in notes(echo)) == (follows < 0)


def guard(vectors):
    vectors["FX1"], vectors["FX2"] = 9.5e9 + 8 * 4e6, 9.5e9 + 39 * 4e6


def drift(vectors):
    vectors["SC0"] += np.linspace(-6e6, 6e6, len(vectors))
    vectors["SCSS"] *= np.linspace(0.99, 1.01, len(vectors))


@pytest.mark.parametrize("edit", [guard, drift], ids=lambda edit: edit.__name__)
def test_the_band_is_that_of_the_signal(here, edit):
    echo = read(write("pass", edit=edit))
    cut = imaged(echo, size=(1, 160), spacing=0.25, centre=POINT).values[0]
    assert abs(cut).argmax() == 80 and abs(cut[80]) == pytest.approx(1, abs=0.03)
    assert point_response(cut).pslr < -33
    plain = read(write("plain"))["echo"].isel(frequency=slice(12, 36))
    np.testing.assert_allclose(
        echo["echo"].sel(frequency=plain["frequency"], method="nearest"), plain, atol=2e-3
    )


def test_empty_vectors_count_as_dropped(here):
    def empty(vectors):
        vectors["RcvPos"][:2], vectors["RcvTime"][:2] = np.nan, np.nan
        vectors["TxPos"][PULSES // 2] = 0
        vectors["SIGNAL"][:-1] = 1

    echo, plain = read(write("pass", edit=empty)), read(write("plain"))
    assert list(np.flatnonzero(~echo["echo"].values.any(axis=1))) == [0, 1, PULSES // 2, PULSES - 1]
    assert "4 pulses, from pulse 0" in notes(echo)
    for name in ("slow_time", "rx_position", "reference_range"):
        np.testing.assert_allclose(echo[name], plain[name], rtol=0, atol=1e-6)


@pytest.mark.parametrize("stage", ["backproject", pytest.param("fast_backproject", marks=pytest.mark.slow)])
def test_a_pixel_takes_only_the_pulses_that_light_it(here, stage):
    echo = read(write("pass", strip=True))
    grid = {"size": (300, 1), "spacing": 4, "centre": (0, 560)}
    ghostly = abs(imaged(echo.drop_vars("beam_centre"), stage, **grid))
    image = abs(imaged(echo, stage, **grid))[:, 0]
    assert ghostly.sel(y=slice(-40, 60)).max() > 0.4 * ghostly.max()
    assert image.idxmax() == STRIP_POINT[1] and image.max() == pytest.approx(1, abs=0.03)
    assert image.sel(y=slice(None, 980)).max() < 0.025


def test_a_part_of_a_strip_is_imaged_where_it_is_lit(here):
    echo = read(write("pass", strip=True), pulses="290:330")
    assert echo.attrs["scene_centre"][1] == pytest.approx(STRIP_POINT[1], abs=10)
    assert abs(imaged(echo, size=(41, 1), spacing=4)[:, 0]).idxmax() == pytest.approx(STRIP_POINT[1], abs=3)


@pytest.mark.parametrize("window", ["taylor", "none"])
def test_its_image_is_a_sound_sicd_with_the_point_in_place(here, window):
    from sarkit import sicd, wgs84

    echo = read(write("pass", collector="Orbiter"))
    image = sarflow.apply("backproject", sarflow.apply("compress", echo), size=96, spacing=0.3, window=window)
    assert sicd_faults(sarflow.export(image, "pass.nitf")) == []
    metadata, pixels = read_sicd("pass.nitf")
    assert metadata.xmltree.findtext("{*}CollectionInfo/{*}CollectorName") == "Orbiter"
    origin = np.array([48.0, -123.0, 0.0])
    point = (
        wgs84.geodetic_to_cartesian(origin) + POINT[0] * wgs84.east(origin) + POINT[1] * wgs84.north(origin)
    )
    place = sicd.xrowycol_to_rowcol(metadata.xmltree, sicd.scene_to_image(metadata.xmltree, point)[0])
    assert np.unravel_index(abs(pixels).argmax(), pixels.shape) == pytest.approx(place, abs=0.55)
