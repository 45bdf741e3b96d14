import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
import sigmf

from rx_aue import Estimator, RxAueError, Settings, random_signatures
from rx_aue.chain.description import Chain
from rx_aue.cli import load_command
from rx_aue.datatypes import CF32, find_datatype
from rx_aue.frontend.chunks import Chunk

BURSTS = "--pilot-length 64 --pilot-spacing 80 --period 2000"


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def waveform(flags, user=0, name="out.cf32"):
    arguments = ["--user", str(user), "--output", name, "--quiet", *flags.split()]
    load_command("waveform").main(arguments, "waveform", standalone_mode=False)
    return np.fromfile(name, np.complex64)


@pytest.mark.parametrize("flags", ["", "--pilot-length 83", "--pilot-length 64 --pilot-spacing 80"])
def test_without_a_period_it_repeats_every_spacing_also_round_the_loop(flags):
    samples, spacing = waveform(flags), int(["1", *flags.split()][-1])
    np.testing.assert_array_equal(samples, np.roll(samples, spacing))
    assert len(samples) >= 2**18
    assert len(samples) % 4 == 0
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(0.04, rel=1e-4)


@pytest.mark.parametrize("flags", [BURSTS, "--pilot-length 256", "--pilot-length 4096"])
def test_every_user_has_the_same_power_no_dc_and_a_safe_peak(flags):
    files = np.array([waveform(f"{flags} --min-samples 1", user) for user in range(30)])
    power = np.mean(np.abs(files) ** 2, axis=1)
    np.testing.assert_allclose(power, power.mean(), rtol=0.01)
    assert len({each.tobytes() for each in files}) == 30
    length = int(flags.split()[1])
    spectra = np.fft.fftshift(np.fft.fft(files[:, 16 : 16 + length]), axes=1)
    assert np.abs(spectra[:, length // 2]).max() < 1e-3
    between_samples = np.fft.ifft(spectra, 8 * length) * 8
    assert np.abs(between_samples).max() < 0.7


def test_three_gapless_users_count_exactly_at_any_shifts_over_fixed_channels():
    rng, frames = np.random.default_rng(0), 2000
    spectra = np.fft.fft([waveform("--pilot-length 256", user)[:256] for user in range(3)])
    shifts = rng.uniform(0, 256, (frames, 3, 1)) * np.fft.fftfreq(256)
    sent = np.tile(np.fft.ifft(spectra * np.exp(2j * np.pi * shifts)), 2)
    sent *= np.exp(2j * np.pi * rng.uniform(-0.15, 0.15, (frames, 3, 1)) * np.arange(512) / 256)
    channels = rng.normal(size=(frames, 3, 8)).view(complex)
    channels /= np.sqrt(np.mean(np.abs(channels) ** 2, axis=2, keepdims=True))
    received = (sent.swapaxes(1, 2) @ channels).reshape(frames, 2, 256, 4)
    counts = Estimator(Settings(noise_var=0, user_power=0.04)).update(received).k["eig_sum"]
    assert np.mean(counts == 3) >= 0.99


def test_a_burst_is_prefix_pilots_and_signature_at_each_rounded_period():
    flags = "--pilot-length 16 --pilot-spacing 20 --period 200.25 --pilot 1,-1"
    samples = waveform(f"{flags} --preamble-length 4 --signature-seed 3", user=7)
    assert len(samples) % 801 == 0
    symbol = samples[:20]
    np.testing.assert_array_equal(symbol[:4], symbol[16:])
    expected = np.zeros(801, complex)
    for start in (0, 200, 401, 601):
        weights = [1, -1, *random_signatures(4, 100, 3)[:, 7]]
        expected[start : start + 120] = np.outer(weights, symbol).ravel()
    np.testing.assert_allclose(samples[-801:], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "flags", "datatype"),
    [
        ("a.cfile", "", "cf32_le"),
        ("a.sc16", "", "ci16_le"),
        ("a.cs8", "--config lab.toml", "ci8"),
        ("a.cu8", "", "cu8"),
        ("a.bin", "--datatype ci16_be", "ci16_be"),
        ("a.bin", "--config lab.toml", "cf32_le"),
    ],
)
def test_the_name_or_the_flag_gives_the_datatype_and_a_receivers_does_not(name, flags, datatype):
    Path("lab.toml").write_text('datatype = "ci32_le"\nantennas = 4\noffset = "auto"\ntags = true')
    expected = waveform(BURSTS)
    waveform(f"{BURSTS} {flags}", name=name)
    samples = find_datatype(datatype).decode(Path(name).read_bytes())
    np.testing.assert_allclose(samples, expected, atol=1 / 128)


def test_sigmf_and_npy():
    expected = waveform(BURSTS)
    waveform(BURSTS, name="a.npy")
    np.testing.assert_array_equal(np.load("a.npy"), expected)
    waveform(f"{BURSTS} --sample-rate 1e6", name="a.sigmf-meta")
    recording = sigmf.fromfile("a.sigmf-meta")
    recording.validate()
    np.testing.assert_array_equal(recording.read_samples(), expected)
    assert recording.get_global_field("core:sample_rate") == 1e6


@pytest.mark.parametrize("more", ["", "--preamble-length 8 --population 3"])
def test_the_settings_that_it_writes_count_its_bursts_and_make_the_same_files(more):
    first = waveform(f"{BURSTS} {more} --write-settings lab.toml")
    users = [waveform("--config lab.toml --write-settings lab.toml", user) for user in range(3)]
    np.testing.assert_array_equal(users[0], first)
    rng = np.random.default_rng(0)
    sent = np.stack([np.roll(each, 1500 + 3 * n) for n, each in enumerate(users)], axis=1)
    received = sent @ np.exp(0.5j * np.pi * np.outer(range(3), range(4)))
    received += rng.normal(0, 0.1, (len(sent), 8)).view(complex) + 0.3
    flags = {k.replace("-", "_"): v for k, v in tomllib.loads(Path("lab.toml").read_text()).items()}
    assert (flags["offset"], flags["period"]) == ("auto", 2000)
    chain = Chain.from_flags({**flags, "user_power": 0.04})
    batches = chain.framer("", 4, CF32).push(Chunk(0, received.astype(np.complex64)))
    estimates = itertools.chain.from_iterable(map(chain.counter().count, batches))
    assert np.concatenate([each.best for each in estimates])[20:120].tolist() == [3] * 100


def test_given_sequences_are_sent_at_one_power_and_named_in_the_settings():
    codes = np.random.default_rng(0).choice([-1.0, 1.0], (63, 4)) * [1, 5, 1e-9, 0]
    codes[0, 3] = 1  # a lone pulse, which would clip at the usual power
    np.save("codes.npy", codes)
    Path("lab").mkdir()
    for user in (0, 1, 2, 2):
        samples = waveform("--sequences codes.npy --write-settings lab/lab.toml", user)
        np.testing.assert_allclose(samples[63:126], np.sign(codes[:, user]) * 0.7 / 63**0.5, 1e-5)
    assert np.abs(waveform("--config lab/lab.toml", 3)).max() == pytest.approx(0.7)
    settings = tomllib.loads(Path("lab/lab.toml").read_text())
    assert settings == {"pilot-length": 63, "sequences": "../codes.npy"}
    for flags, cause in {
        "--pilot-length 4": "transpose",
        "--user 4": "from 0 to 3",
        "--pilot-spacing 80": "need a `period`",
    }.items():
        with pytest.raises(RxAueError, match=cause):
            waveform(f"--sequences codes.npy {flags}")


def test_the_population_joins_settings_that_lack_it():
    Path("lab.toml").write_text("pilot_length = 256\n[receive]\nantennas = 4\n")
    for _ in range(2):
        waveform("--pilot-length 256 --population 8 --write-settings lab.toml")
    settings = tomllib.loads(Path("lab.toml").read_text())
    assert settings == {"population": 8, "pilot_length": 256, "receive": {"antennas": 4}}


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("a b.cf32", "--file 'a b.cf32' --type float --rate 2400000 --freq 915000000 "),
        ("a.sigmf-meta", "--file a.sigmf-data --samp-rate 2400000 --frequency 915000000 "),
        ("a.cs8", "hackrf_transfer -t a.cs8 -s 2400000 -f 915000000 "),
        ("a.cs16", "-c -b 262400 cf-ad9361-dds-core-lpc voltage0 voltage1 < a.cs16"),
    ],
)
def test_it_prints_the_line_that_plays_the_file(name, line, capsys):
    waveform("--pilot-length 200 --sample-rate 2.4e6 --frequency 915e6", name=name)
    assert line in (printed := capsys.readouterr()).out
    assert not printed.err


def test_it_says_what_a_player_cannot_do(capsys):
    waveform(f"{BURSTS} --sample-rate 1e6", name="a.cs8")
    printed = capsys.readouterr()
    assert "-f FREQUENCY" in printed.out
    assert "only from 2000000 to" in printed.err
    assert "cannot start at a set time" in printed.err
    waveform(BURSTS)
    assert "--reference external" in (lines := capsys.readouterr().out)
    assert "tx_samples_from_file" not in lines


def test_settings_that_disagree_are_not_lost():
    Path("lab.toml").write_text(text := "pilot_length = 256\nantennas = 4\n")
    waveform("--pilot-length 256 --write-settings lab.toml")
    with pytest.raises(RxAueError, match="another pilot-length; use --overwrite"):
        waveform(f"{BURSTS} --write-settings lab.toml")
    assert Path("lab.toml").read_text() == text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--user -1", "`user` must be"),
        ("--user 100 --preamble-length 4", "raise `population`"),
        ("--pilot-length 64 --pilot-spacing 80 --period 150", "at least 160, not 150"),
        (f"{BURSTS} --preamble-length 32", "at least 2720"),
        ("--period 1000.123457", "fewer decimals"),
        ("--period 9.000001", "limit of 16,777,216"),
        ("--pilot-length 64 --pilot-spacing 1000000000", "limit of 16,777,216"),
        ("--pilot-length 64 --pilot-spacing 4000000", "limit of 65,536"),
        ("--pilot 1,-1", "needs a `period`"),
        ("--output a.wav", "cannot write a.wav"),
        ("--output a.npy --datatype ci8", "no complex integers"),
    ],
)
def test_what_cannot_be_sent_is_refused(flags, cause):
    with pytest.raises(RxAueError, match=cause):
        waveform(flags)
    assert not list(Path().iterdir())
