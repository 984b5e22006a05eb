import sys
from pathlib import Path

import numpy as np
import pytest
from echo_files import notes, read

import sarflow
from sarflow.stages.errors import InputError

cphd = pytest.importorskip("sarkit.cphd")
etree = pytest.importorskip("lxml.etree")

pytestmark = pytest.mark.filterwarnings("ignore:x is east")

PULSES, SAMPLES, POINT = 64, 48, (5.0, -3.5)
WORDS = {"TxTime": 1, "TxPos": 3, "RcvTime": 1, "RcvPos": 3, "SRPPos": 3, "AmpSF": 1, "SC0": 1, "SCSS": 1}


def xml(sign, form, channels, domain):
    offsets = np.cumsum([0, *WORDS.values()])
    fields = "".join(
        f"<{name}><Offset>{offset}</Offset><Size>{size}</Size>"
        f"<Format>{'F8' if size == 1 else 'X=F8;Y=F8;Z=F8;'}</Format></{name}>"
        for (name, size), offset in zip(WORDS.items(), offsets, strict=False)
    )
    listed = "".join(
        f"<Channel><Identifier>{name}</Identifier><NumVectors>{PULSES}</NumVectors><NumSamples>{SAMPLES}</NumSamples>"
        f"<SignalArrayByteOffset>{index * PULSES * SAMPLES * int(form[-1])}</SignalArrayByteOffset>"
        f"<PVPArrayByteOffset>{index * PULSES * 8 * offsets[-1]}</PVPArrayByteOffset></Channel>"
        for index, name in enumerate(channels)
    )
    return etree.fromstring(
        '<CPHD xmlns="http://api.nsgreg.nga.mil/schema/cphd/1.1.0"><CollectionID><Classification>UNCLASSIFIED'
        "</Classification><ReleaseInfo>UNRESTRICTED</ReleaseInfo></CollectionID>"
        f"<Global><DomainType>{domain}</DomainType><SGN>{sign:+}</SGN></Global>"
        f"<Data><SignalArrayFormat>{form}</SignalArrayFormat><NumBytesPVP>{8 * offsets[-1]}</NumBytesPVP>"
        f"{listed}</Data><PVP>{fields}</PVP></CPHD>"
    ).getroottree()


def write(path, sign=-1, form="CF8", channels=("1",), domain="FX", drift=0.0):
    """A point east and south of the reference point, seen from orbit, by the standard's signal model."""
    latitude, longitude = np.radians([48.0, -123.0])
    up = np.array(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    north, flattening = np.cross(up, east), 0.00669437999014
    reference = 6378137 / np.sqrt(1 - flattening * up[2] ** 2) * up * [1, 1, 1 - flattening]
    tree = xml(sign, form, channels, domain)
    vectors = np.zeros(PULSES, cphd.get_pvp_dtype(tree))
    vectors["TxTime"] = 10 + np.arange(PULSES) / 60
    vectors["RcvTime"] = vectors["TxTime"] + 0.004
    for side in ("Tx", "Rcv"):
        flown = np.outer(vectors[f"{side}Time"] - 10.5, 7000 * north + 1500 * east)
        vectors[f"{side}Pos"] = reference + 5e5 * up - 3.5e5 * east + flown
    vectors["SRPPos"], vectors["SC0"], vectors["SCSS"] = reference, 9.5e9 + drift * np.arange(PULSES), 4e6
    vectors["AmpSF"] = 1 / np.linspace(40, 120, PULSES)

    def delay(point):
        return (
            sum(np.linalg.norm(vectors[side] - point, axis=1) for side in ("TxPos", "RcvPos")) / 299_792_458
        )

    lag = delay(reference + POINT[0] * east + POINT[1] * north) - delay(reference)
    signal = (
        np.exp(sign * 2j * np.pi * np.outer(lag, 9.5e9 + 4e6 * np.arange(SAMPLES)))
        / vectors["AmpSF"][:, None]
    )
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
    assert cli("run spotlight --input", write("drifting", drift=1e5)).refuses("vary from pulse to pulse")
    Path("cut").write_bytes(Path(write("whole")).read_bytes()[:-8])
    assert cli("run spotlight --input cut").refuses("truncated")
    monkeypatch.setitem(sys.modules, "sarkit", None)
    assert cli("run spotlight --input whole").refuses("pip install sarkit")
