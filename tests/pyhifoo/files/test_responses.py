"""Measured responses from tables and MAT-files."""

import re

import control
import numpy as np
import pytest
import scipy.io

import pyhifoo
from pyhifoo import FrequencyData, InputError
from pyhifoo.files.response_tables import read_response_table

W = np.geomspace(0.01, 100, 40)
G = 2 / (1j * W + 1) ** 3
HZ, DB, DEG, RAD = W / (2 * np.pi), 20 * np.log10(abs(G)), np.angle(G, True), np.angle(G)
# So large that no negative number gives decibels away.
LOUD, LOUD_DB = 1e7 * G, DB + 140


def table(header, *columns, mark=","):
    rows = (mark.join(f"{x:.12g}" for x in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def sweeps(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return FrequencyData(tmp_path / "data.csv", **options).system.parts[0].sweeps

    return sweeps


@pytest.mark.parametrize(
    "text",
    [
        table("Frequency (Hz),Magnitude (dB),Phase (deg)", HZ, DB, DEG),
        table("# freq_hz mag_db phase_deg", HZ, DB, DEG % 360, mark=" "),
        table("Freq [kHz]  Gain [V/V]  Phase [rad]", HZ / 1e3, abs(G), np.unwrap(RAD), mark="  "),
        table("omega,Re,Im", W, G.real, G.imag),
        table("omega,Re,Im,Notes", W, G.real, G.imag).rstrip() + ",pump was hot",
        table("w (rad/s)\tImag\tReal\tCoherence", W, G.imag, G.real, 0 * W + 1, mark="\t"),
        table("Frequenz;Amplitude;Phase\nHz;dB;°", HZ, DB, DEG, mark=";").replace(".", ","),
        table("Sweep of pump 3\nPoints,40\n\nPhaseDeg,GainDb,FreqHz", DEG, DB, HZ) + "END\n",
        table(
            ",f (mHz),magnitude,angle (degrees)", range(40), 1e3 * HZ[::-1], abs(G)[::-1], DEG[::-1]
        ),
    ],
    ids=range(9),
)
def test_units_come_from_the_header(text, read):
    [(frequencies, response)] = read(text)
    assert np.allclose(frequencies, W, rtol=1e-9, atol=0)
    assert np.allclose(response.ravel(), G, rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Frequency,Gain (dB),Phase (deg)", "'Frequency' may be in hertz or radians per second"),
        ("f (Hz),Gain,Phase (deg)", "'Gain' may be in decibels or a plain ratio"),
        ("f (Hz),Magnitude,Phase (deg)", "'Magnitude' may be in decibels"),
        ("f (Hz),Gain (dB),Phase", "'Phase' may be in degrees or radians"),
        ("f (Hz),Gain (dB),Load", "'Load' is unknown"),
        ("", "no header names the 3 columns"),
    ],
)
def test_what_is_ambiguous_is_asked(header, message, read):
    with pytest.raises(InputError, match=message):
        read(text := table(header, HZ, DB, DEG))
    assert np.allclose(read(text, columns=["Hz", "dB", "deg"])[0].G.ravel(), G)


def as_read(text):
    [response] = read_response_table(text, None)
    return np.allclose(response.frequencies, W, rtol=1e-9, atol=0) and np.allclose(
        response.G.ravel(), LOUD, rtol=1e-8, atol=0
    )


DECIBELS = """Magnitude (decibels); Log Mag; LogMag; LOGMAG; MAGDB; MagdB; log_mag_db; dBMag
20log10(abs(G)); 20*log10|G|; 20 log |G(jw)|; S21 Log Mag(dB); Gain/dB; Open-loop gain (dB)
Trace 1: Gain: Magnitude (dB); Vout/Vin (dB); Mag (dB) G11; Amplitude ratio (dB)"""
RATIOS = """abs(G); Magnitude y1/u2; Magnitude run 2; Gain (V/V); Gain (mm/N); Gain ((m/s^2)/N)
Gain (-); Gain (linear); LinMag; Magnitude (Ohm); Amplitude ratio"""
RATES = {"f (µHz)": 1e6, "uHz": 1e6, "FreqmHz": 1e3, "f/Hz": 1, "FREQ_KHZ": 1e-3, "MHz": 1e-6}
RATES |= {"krad/s": 2e-3 * np.pi, "ω (rad s^-1)": 2 * np.pi, "Speed (rpm)": 60}


def titles(text):
    return re.split("; |\n", text)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *((f"Hz,{title},deg", (HZ, LOUD_DB, DEG)) for title in titles(DECIBELS)),
        *((f"Hz,{title},deg", (HZ, abs(LOUD), DEG)) for title in titles(RATIOS)),
        *((f"{title},dB,deg", (k * HZ, LOUD_DB, DEG)) for title, k in RATES.items()),
        ("Frequency (Hz),Magnitude,Phase (deg)\n,dB,", (HZ, LOUD_DB, DEG)),
        ("Frequency,Magnitude,Phase (deg)\nHz,dB,\n--,--,--", (HZ, LOUD_DB, DEG)),
        (",dB,\nFrequency (Hz),Magnitude,Phase (deg)", (HZ, LOUD_DB, DEG)),
        (",Frequency (Hz),Magnitude,Phase (deg)\n,,dB,", (HZ, LOUD_DB, DEG)),
        ("Attenuator,20 dB\nHz,Magnitude,deg\n# by Jo, Monday", (HZ, abs(LOUD), DEG)),
        ("Stop frequency,10 Hz\nHz,dB,deg", (HZ, LOUD_DB, DEG)),
        ("Hz,Crane gain (dB),Crane phase (deg)", (HZ, LOUD_DB, DEG)),
        ("Hz,-dB,-Phase (deg)", (HZ, -LOUD_DB, -DEG)),
        ("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm", (HZ, LOUD.real, -LOUD.imag)),
        ("Hz,TR1: Gain (Real),TR1: Gain (Imag)", (HZ, LOUD.real, LOUD.imag)),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_each_spelling_gives_the_same_response(header, columns):
    assert as_read(table(header, *columns))


UNKNOWN_RATES = """f (MHZ); freq_mhz; log10 Frequency (Hz); w (rad/ms); Period (s); f (k Hz)
Frequency (x1000 Hz); Frequency (10^3 Hz); f (Hz) (rad/s); f (nHz); -f (Hz); Frequency (1/Hz)"""
UNKNOWN_GAINS = """Magnitude (%); Attenuation (dB); Loss (dB); Magnitude (Np); log10 magnitude
ln magnitude; log(mag); log_mag; |G|^2; abs(G)^2; abs(G)²; magsq; Power (dB); Gain (mV/V)
Gain (W/W); Gain (dBm); Gain (dB/dec); 10*log10(abs(G)); 20*log10(abs(G)^2); 1/Magnitude
Magnitude/max; Magnitude x10; Magnitude (V/Hz); Magnitude (furlongs); Gain y1/u2; -Magnitude
Magnitude (V2/V2); Magnitude input/output"""
UNKNOWN_PHASES = """Phase lag (deg); Phase (mrad); Phase (cycles); Phase (grad); Phase/pi (rad)
Phase (0.1 deg); Phase margin (deg); Phase (-deg); Phase+180 (deg); Phase lag/lead (deg)"""


@pytest.mark.parametrize(
    ("header", "title"),
    [
        *((f"{title},dB,deg", title) for title in titles(UNKNOWN_RATES)),
        *((f"Hz,{title},deg", title) for title in titles(UNKNOWN_GAINS)),
        *((f"Hz,dB,{title}", title) for title in titles(UNKNOWN_PHASES)),
        ("Hz,Magnitude,deg\n,%,", "Magnitude %"),
        ("# all gains in dB\nHz,Magnitude,deg", "Magnitude"),
        (",Attenuation,\nHz,dB,deg", "Attenuation dB"),
        ("Hz,Loss (dB),Loss angle (deg)", "Loss (dB)"),
        ("Hz,Re (mV/V),Im (mV/V)", "Re (mV/V)"),
        ("Hz,Re (kOhm),Im (Ohm)", "Re (kOhm)"),
        ("Hz,Re(Z),Im(-Z)", "Im(-Z)"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(header, title):
    text = table(header, HZ, LOUD_DB, DEG)
    with pytest.raises(InputError, match=re.escape(repr(title))):
        read_response_table(text, None)
    assert np.allclose(read_response_table(text, ["Hz", "dB", "deg"])[0].G.ravel(), LOUD)


def test_the_units_that_were_read_are_told(tmp_path):
    (first := tmp_path / "a.csv").write_text(table("Hz,dB,deg", HZ, DB, DEG))
    (second := tmp_path / "b.csv").write_text(table("rad/s,Re,-Im", W, G.real, -G.imag))
    assert repr(FrequencyData(first)).endswith(": frequency in Hz, gain in dB, phase in degrees>")
    assert FrequencyData([first, second, first]).system.parts[0].units == (
        "frequency in Hz, gain in dB, phase in degrees; "
        "frequency in rad/s, real and imaginary parts (imaginary negated)"
    )
    assert repr(FrequencyData(control.frd(G, W))).endswith("40 measured points>")


def test_a_damaged_row_is_named(read):
    for row in ("0.5,#N/A,3", "0.5,-3", "NaN,-3,4"):
        with pytest.raises(InputError, match="line 42"):
            read(table("Hz,dB,deg", HZ, DB, DEG) + row + "\n7,-3,4\n")
    with pytest.raises(InputError, match="line 2, column 1"):
        read(table("Hz,dB,deg\nn/a,6,0", HZ, DB, DEG))


@pytest.mark.parametrize("label", ["G{i}{j}", "y{i}/u{j}", "u{j} -> y{i}", "H({i},{j})"])
def test_several_signals(label, read):
    places = [(2, 1), (1, 1), (1, 2), (2, 2)]
    titles = [f"{part} {label.format(i=i, j=j)}" for i, j in places for part in ("Re", "Im")]
    columns = [part((i + 10 * j) * G) for i, j in places for part in (np.real, np.imag)]
    [(_, response)] = read(table(",".join(["rad/s", *titles]), W, *columns))
    assert np.allclose(response, G[:, None, None] * [[11, 21], [12, 22]])


def test_several_sweeps_in_blocks_rows_or_columns(read):
    first, second = (table("Hz,dB,deg", HZ, DB + k / 10, DEG) for k in (0, 1))
    header = "Hz,dB run 1,deg run 1,dB run 2,deg run 2"
    texts = first + "\n" + second, first + second[10:], table(header, HZ, DB, DEG, DB + 0.1, DEG)
    for text in texts:
        assert np.allclose([sweep.G.ravel() for sweep in read(text)], [G, G * 10**0.005])


def test_a_table_is_a_plant_too(tmp_path):
    (tmp_path / "pump.csv").write_text(table("Hz,dB,deg", HZ, DB, DEG))
    plant = pyhifoo.load_plant(tmp_path / "pump.csv")
    assert repr(plant).startswith("<Plant 'pump': 40 measured points")
    assert np.allclose(plant.to_system()(1j * W), G)


def test_the_fields_of_an_frd_object_as_variables(tmp_path):
    fields = {"Frequency": HZ, "ResponseData": G}
    scipy.io.savemat(path := tmp_path / "data.mat", fields | {"FrequencyUnit": "Hz"})
    assert np.allclose(FrequencyData(path).system.parts[0].sweeps[0].frequencies, W)
    assert FrequencyData(path).system.time_unit == "seconds"
    assert "frequency in Hz" in repr(FrequencyData(path))
    scipy.io.savemat(path, fields)
    with pytest.raises(InputError, match="unit of frequency is not certain"):
        FrequencyData(path)
