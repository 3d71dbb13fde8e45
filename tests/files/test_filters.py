import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scipy.signal import freqz

import torchsep
from tests.support import RATE, gap, toy_scene, write_room, write_wav
from torchsep import InputError, load_filters

FILTERS = toy_scene(2, 3, taps=50).filters.numpy()


def matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["h"], file["Fs"] = FILTERS.T, [[RATE]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def sofa(path, delays=((0, 0),)):
    with h5py.File(path, "w") as file:
        file["Data.IR"], file["Data.SamplingRate"] = FILTERS.swapaxes(0, 1), [RATE]
        file["Data.Delay"], file["SourcePosition"] = delays, [[0, 0, 1], [30, 0, 1], [330, 0, 1]]
        file["SourcePosition"].attrs["Type"] = "spherical"
    return path


WRITERS = {
    "ours.npz": lambda path: torchsep.save_filters(path, FILTERS, RATE),
    "plain.npz": lambda path: write_room(path, FILTERS),
    "other.npz": lambda path: np.savez(path, rir=FILTERS, fs=RATE),
    "a.npy": lambda path: np.save(path, FILTERS),
    "a.MAT": lambda path: scipy.io.savemat(path, {"h": FILTERS, "fs": RATE}, appendmat=False),
    "b.mat": matlab_7_3,
    "a.sofa": sofa,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_filters(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(load_filters(tmp_path / name, RATE), FILTERS)
    assert np.array_equal(load_filters(tmp_path / name, RATE, positions=[2, 0]), FILTERS[:, [2, 0]])


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_reported(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="cannot read"):
        load_filters(path, RATE)


def test_one_audio_file_for_each_source_of_any_length(tmp_path):
    paths = [write_wav(tmp_path / f"{n}.wav", FILTERS[:, n, : 50 - 9 * n]) for n in range(3)]
    kept = np.arange(50) < 50 - 9 * np.arange(3)[:, None]
    assert np.array_equal(load_filters(paths, RATE), FILTERS * kept)


def test_an_ambiguous_axis_order_can_be_stated(tmp_path):
    np.save(tmp_path / "a.npy", FILTERS.transpose(2, 0, 1))
    with pytest.raises(InputError, match=r"ambiguous.*axes="):
        load_filters(tmp_path / "a.npy", RATE)
    assert np.array_equal(load_filters(tmp_path / "a.npy", RATE, axes="tap,mic,source"), FILTERS)


def test_sofa_azimuths_and_delays(tmp_path):
    path = sofa(tmp_path / "a.sofa", [[0, 3]])
    found = load_filters(path, RATE, azimuths=[-30, 0]).numpy()
    np.testing.assert_allclose(found[0, :, :50], FILTERS[0, [2, 0]], atol=1e-6)
    np.testing.assert_allclose(found[1, :, 3:], FILTERS[1, [2, 0]], atol=1e-6)
    with pytest.raises(InputError, match="no azimuth 50; the nearest is 30"):
        load_filters(path, RATE, azimuths=[50])


def test_a_real_sofa_file_matches_its_archive(data):
    found, stored = (
        load_filters(data / f"rooms/surrey_room_a.{x}", 16000) for x in ("sofa", "npz")
    )
    assert gap(found[..., : stored.shape[-1]], stored) < 0.02
    ends = load_filters(data / "rooms/surrey_room_a.sofa", 16000, azimuths=[-90, 90])
    assert gap(ends, found[:, [0, 36]]) < 1e-6


@pytest.mark.parametrize("rate", [6000, 11025, 48000])
def test_resampling_keeps_gain_and_delay(tmp_path, rate):
    found = load_filters(write_room(tmp_path / "a.npz", FILTERS), rate)
    hz = np.linspace(0, 2400, 50)
    before, after = (
        freqz(h[1, 2], worN=hz, fs=fs)[1] for h, fs in ((FILTERS, RATE), (found, rate))
    )
    assert gap(torch.tensor(after), torch.tensor(before)) < 0.03


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", filters=np.array([{}], object), sample_rate=RATE)
    with pytest.raises(InputError, match="Python objects"):
        load_filters(tmp_path / "a.npz", RATE)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "a.npz", filters=FILTERS, sample_rate=RATE, format_version=2)
    with pytest.raises(InputError, match="upgrade torchsep"):
        load_filters(tmp_path / "a.npz", RATE)


def aachen(path, response, version):
    if version == 5:
        scipy.io.savemat(
            path, {"h_air": response[None], "air_info": {"fs": 2.0 * RATE, "room": "a"}}
        )
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file["h_air"], file["air_info/fs"] = response[:, None], [[2 * RATE]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


@pytest.mark.parametrize("version", [5, 7.3])
def test_one_response_a_file_with_its_rate_in_a_struct(tmp_path, version):
    filters = toy_scene(2, 3, taps=200).filters.numpy()
    paths = [
        aachen(tmp_path / f"{n}{m}.mat", filters[m, n], version) for n in range(3) for m in range(2)
    ]
    expected = load_filters(write_room(tmp_path / "a.npz", filters, 2 * RATE), RATE)
    assert gap(load_filters(paths, RATE, mics=2), expected) < 1e-6
    assert gap(load_filters(paths, RATE, mics=2, positions=[2, 0]), expected[:, [2, 0]]) < 1e-6
    assert gap(load_filters(paths[::2], RATE), expected[:1]) < 1e-6
    with pytest.raises(InputError, match="6 files are not 4 for each source"):
        load_filters(paths, RATE, mics=4)


def test_real_aachen_files_are_resampled(data):
    paths = sorted((data / "awkward").glob("air_style_mic*.mat"))
    found, stored = load_filters(paths, 16000, mics=2), scipy.io.loadmat(paths[1])["h_air"][0]
    hz = np.linspace(100, 6000, 60)
    before, after = freqz(stored, worN=hz, fs=48000)[1], freqz(found[1, 0], worN=hz, fs=16000)[1]
    assert gap(torch.tensor(after), torch.tensor(before)) < 0.03


def test_files_of_any_kind_join_their_sources(tmp_path):
    paths = (
        sofa(tmp_path / "a.sofa"),
        write_wav(tmp_path / "b.wav", FILTERS[:, 0]),
        write_room(tmp_path / "c.npz", -FILTERS),
    )
    assert np.array_equal(
        load_filters(paths, RATE), np.concatenate([FILTERS, FILTERS[:, :1], -FILTERS], 1)
    )
    assert np.array_equal(load_filters([paths[0]] * 2, RATE, azimuths=[30]), FILTERS[:, 1:2])


def test_a_rate_that_has_to_be_assumed_is_warned_of(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"h": FILTERS})
    with pytest.warns(torchsep.SeparationWarning, match="states no sample rate"):
        load_filters(tmp_path / "a.mat", RATE)
