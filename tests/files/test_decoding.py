"""Every container and codec is read whole, in order, and alike in pieces."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsep
from tests.files.encoding import bursts, encode
from tests.support import snr, write_wav
from torchsep import InputError, SeparationWarning
from torchsep.dsp.correlation import find_shift
from torchsep.files.audio import Recording

RATES, MANY = (16000, 44100, 48000), (1, 2, 3, 6, 8)
# The codec, its rates and channels, and how many samples of padding the file cannot disown.
# MP4 states its length in milliseconds, and FFmpeg notes at most a frame of an MP3's padding.
KINDS = {
    "a.m4a": ("aac", RATES, (1, 2, 3, 6), 48),
    "video.mp4": ("aac", RATES, (2, 6), 48),
    "alac.m4a": ("alac", RATES, (1, 2, 3), 0),
    "a.mov": ("pcm_s24le", RATES, MANY, 0),
    "a.aac": ("aac", RATES, (1, 2, 6), 1024),
    "a.ts": ("aac", RATES, (2,), 1024),
    "aac.mkv": ("aac", RATES, (2, 6), 1024),
    "flac.mka": ("flac", RATES, MANY, 0),
    "a.webm": ("libopus", (48000,), (1, 2, 6, 8), 0),
    "a.opus": ("libopus", (16000, 48000), MANY, 0),
    "flac.oga": ("flac", RATES, MANY, 0),
    "a.mp3": ("libmp3lame", RATES, (1, 2), 47),
    "bare.mp3": ("libmp3lame", RATES, (1, 2), 1152),
    "a.caf": ("pcm_s16be", RATES, MANY, 0),
    "alac.caf": ("alac", RATES, (2, 3), 0),
    "a.wv": ("wavpack", RATES, MANY, 0),
    "a.avi": ("pcm_u8", RATES, (2,), 0),
    "a.flac": ("flac", RATES, MANY, 0),
    "a.wav": ("pcm_f32le", RATES, (*MANY, 16), 0),
}


def written(folder, name, audio, rate):
    options = {"write_xing": "0"} if name == "bare.mp3" else {}
    video = name == "video.mp4"
    return encode(folder / name, audio, rate, KINDS[name][0], video, 1 + video, **options)


@pytest.mark.parametrize("name", KINDS)
@settings(max_examples=5)
@given(st.data())
def test_length_channels_and_timing_are_right_also_in_pieces(tmp_path_factory, name, draws):
    _, rates, counts, padding = KINDS[name]
    rate, channels = draws.draw(st.sampled_from(rates)), draws.draw(st.sampled_from(counts[::-1]))
    length, step = draws.draw(st.integers(rate // 2, rate)), draws.draw(st.integers(100, 9000))
    audio = bursts(channels, length, rate)
    path = written(tmp_path_factory.mktemp("a"), name, audio, rate)
    found, found_rate = torchsep.load(path)
    assert (found_rate, len(found)) == (rate, channels)
    rounding = rate // 1000 if padding == 48 else 0
    assert -rounding <= found.shape[1] - length <= padding
    shared = min(length - 1, found.shape[1])
    pairs = zip(audio[:, :shared], found[:, :shared], strict=True)
    assert min(snr(x, y) for x, y in pairs) > 10
    with Recording(path) as recording:
        pieces = [recording.read(step) for _ in range(0, recording.length + step, step)]
    assert torch.equal(torch.cat(pieces, 1), found)


@pytest.mark.parametrize("name", KINDS)
def test_a_truncated_file_is_an_error(tmp_path, name):
    rate = KINDS[name][1][-1]
    path = written(
        tmp_path, name, np.random.default_rng(1).uniform(-0.3, 0.3, (2, 2 * rate)).astype("f"), rate
    )
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 1])
    with pytest.raises(InputError, match="truncated"):
        torchsep.load(path)


@pytest.mark.parametrize("name", ["a.mp3", "bare.mp3", "a.opus", "flac.oga", "a.aac"])
def test_recordings_end_to_end_are_all_read_unless_they_differ(tmp_path, name):
    parts = [bursts(2, 24000, 48000), -bursts(2, 30000, 48000), bursts(1, 24000, 48000)]
    raws = [written(tmp_path, name, part, 48000).read_bytes() for part in parts]
    (tmp_path / name).write_bytes(raws[0] + raws[1])
    found, padding = torchsep.load(tmp_path / name)[0], KINDS[name][3]
    assert 0 <= found.shape[1] - 54000 <= 3 * padding
    if not padding:
        assert snr(np.concatenate(parts[:2], 1), found) > 12
    (tmp_path / name).write_bytes(raws[0] + raws[2])
    with pytest.raises(InputError, match="changes midway from 2 channels at 48000 Hz to 1"):
        torchsep.load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("vbr_no_header.mp3", 4),
        ("chained.ogg", 4),
        ("joined.mp3", 4),
        ("phone.m4a", 4),
        ("call.webm", 4),
        ("video.mp4", 4),
        ("memo.caf", 1),
    ],
)
def test_real_files_are_whole_and_line_up(data, name, seconds):
    audio, rate = torchsep.load(data / "awkward" / name)
    assert 0 <= audio.shape[1] - seconds * rate <= 1152 * (name == "vbr_no_header.mp3")
    found, reference = (
        torchsep.load(data / "awkward" / x, 16000)[0][:, :15000] for x in (name, "memo.caf")
    )
    assert find_shift([reference], found)[0] == 0
    assert snr(reference, found) > 1


@pytest.mark.parametrize("name", ["surround.ogg", "float_six.w64"])
def test_surround_comes_in_the_order_of_a_wav(data, name):
    audio, rate = torchsep.load(data / "awkward" / name)
    hz = torch.fft.rfft(audio).abs().argmax(1) * rate / audio.shape[1]
    assert hz.tolist() == [300, 500, 700, 60, 900, 1100]


@pytest.mark.parametrize(
    ("claimed", "size"), [(0x7FFFF000, 2**31), (2**32 - 1, 2**32), (0, 2**32), (8000, 2**32)]
)
def test_a_streamed_wav_is_read_past_its_stated_end(tmp_path, claimed, size):
    path = write_wav(tmp_path / "a.wav", np.zeros((2, 1)), subtype="PCM_32")
    raw = path.read_bytes()
    start = raw.index(b"data") + 8
    with path.open("wb") as file:  # sparse, so it takes no room
        file.write(
            b"RIFF" + struct.pack("<I", claimed) + raw[8 : start - 4] + struct.pack("<I", claimed)
        )
        file.seek(start + size + 7992)
        file.write(struct.pack("<2i", 2**30, -(2**29)))
    with Recording(path) as recording:
        assert recording.length == size // 8 + 1000
        if size == 2**31:
            for _ in range(0, recording.length - 1000, 2**20):
                recording.read(2**20)
            assert recording.read(2**20)[:, -1].tolist() == [0.5, -0.25]


def test_tags_after_the_samples_are_not_sound(tmp_path):
    path = write_wav(tmp_path / "a.wav", np.ones((2, 99)) / 2, subtype="PCM_16")
    path.write_bytes(path.read_bytes() + b"LIST\4\0\0\0INFO")
    assert torchsep.load(path)[0].tolist() == [[0.5] * 99] * 2


@pytest.mark.parametrize(
    "text",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.wav\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile real.wav\n",
    ],
)
def test_a_playlist_is_refused_whatever_it_is_called(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    write_wav(tmp_path / "real.wav", np.ones((2, 999)))
    (tmp_path / "list.m4a").write_text(text)
    with pytest.raises(InputError, match="playlist"):
        torchsep.load("list.m4a")
    monkeypatch.setattr("torchsep.files.decoding.containers._PLAYLISTS", ())
    with pytest.raises(InputError, match="cannot read"):  # FFmpeg itself is not allowed to
        torchsep.load("list.m4a")


def test_a_url_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a URL"):
        torchsep.load(write_wav(tmp_path / "a.wav", np.ones((2, 9))).as_uri())


def test_files_a_little_apart_in_length_are_trimmed(tmp_path):
    audio = np.random.default_rng(1).uniform(-1, 1, (2, 2000)).astype("f")
    paths = (
        write_wav(tmp_path / "a.wav", audio[:1]),
        write_wav(tmp_path / "b.wav", audio[1:, :1600]),
    )
    with pytest.warns(SeparationWarning, match="400 samples"):
        assert np.array_equal(torchsep.load(paths)[0], audio[:, :1600])


def test_an_odd_rate_is_resampled_exactly(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(48828) * 0.1), 48828, "FLOAT")
    found, expected = (
        torchsep.load(tmp_path / "a.wav", 16000)[0],
        np.sin(np.arange(16000) * 0.1 * 48828 / 16000),
    )
    assert found.shape == (1, 16000)
    assert snr(expected[500:-500], found[0, 500:-500]) > 80


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "aac"), ("a.avi", "libmp3lame"), ("a.wav", "libmp3lame"), ("a.mp2", "mp2"),
        ("a.ts", "mp2"), ("a.mpg", "mp2"), ("a.ac3", "ac3"), ("a.mkv", "eac3"), ("a.flv", "aac"),
    ],
)  # fmt: skip
def test_a_delay_that_the_file_does_not_state_is_taken_out(tmp_path, name, codec):
    audio = 0.1 * np.random.default_rng(1).standard_normal((2, 48000), "f")
    options = {"movflags": "frag_keyframe+empty_moov"} if name == "a.mp4" else {}
    found = torchsep.load(encode(tmp_path / name, audio, 48000, codec, **options))[0]
    assert np.correlate(found[0, :9000].numpy(), audio[0, 2000:6000]).argmax() == 2000


@pytest.mark.parametrize("codec", ["aac", "alac"])
@pytest.mark.parametrize("skipped", [0, 1500])
@pytest.mark.parametrize("edit_list", ["0", "1"])
def test_an_mp4_starts_where_ffmpegs_own_decode_does(tmp_path, codec, skipped, edit_list):
    audio = 0.1 * np.random.default_rng(1).standard_normal((2, 24000), "f")
    whole, path = encode(tmp_path / "a.m4a", audio, 48000, codec), tmp_path / "cut.m4a"
    with av.open(whole) as source, av.open(path, "w", options={"use_editlist": edit_list}) as copy:
        track = copy.add_stream_from_template(source.streams.audio[0])
        for packet in filter(lambda x: x.size, source.demux()):
            packet.pts, packet.dts, packet.stream = (
                packet.pts - skipped,
                packet.dts - skipped,
                track,
            )
            copy.mux(packet)
    with av.open(path) as container:
        expected = np.concatenate([frame.to_ndarray()[0] for frame in container.decode()])
    found = torchsep.load(path)[0][0].numpy()
    assert np.correlate(found[:9000], expected[3000:6000].astype("f")).argmax() == 3000


def test_an_mp3_that_starts_within_a_frame_is_read_to_its_end(data):
    audio, rate = torchsep.load(data / "awkward/mid_frame.mp3")
    assert audio.shape[1] / rate == pytest.approx(4, abs=0.05)


def stamped(path, starts, video=False):
    """Tenths of a second of ones, with time stamps at those milliseconds."""
    with av.open(str(path), "w") as container:
        picture = video and container.add_stream("mpeg4", 10, width=32, height=32)
        track = container.add_stream("pcm_f32le", 8000, layout="mono")
        if picture:
            container.mux([*picture.encode(av.VideoFrame(32, 32, "yuv420p")), *picture.encode()])
        for start in starts:
            frame = av.AudioFrame.from_ndarray(np.ones((1, 800), "f"), "flt", "mono")
            frame.sample_rate, frame.pts, frame.time_base = 8000, 8 * start, Fraction(1, 8000)
            container.mux(track.encode(frame))
    return path


@pytest.mark.filterwarnings("error")
def test_gaps_in_the_time_stamps_are_filled_up_to_a_limit_and_jitter_is_none(tmp_path):
    with pytest.warns(SeparationWarning, match="0.20 s were filled"):
        audio = torchsep.load(stamped(tmp_path / "a.mka", [0, 100, 400, 500]))[0]
    assert audio[0, ::800].tolist() == [1, 1, 0, 0, 1, 1]
    assert torchsep.load(stamped(tmp_path / "b.mka", [0, 160, 200, 300]))[0].all()
    with pytest.warns(SeparationWarning, match="closed up"):
        assert torchsep.load(stamped(tmp_path / "c.mka", [0, 9_000_000]))[0].shape == (1, 1600)
    with pytest.warns(SeparationWarning, match="starts 0.50 s after its video"):
        torchsep.load(stamped(tmp_path / "d.mkv", [500, 600], video=True))


def test_mono_tracks_are_channels_and_other_tracks_are_told_of(tmp_path):
    audio = bursts(2, 100_000, 48000)
    found = torchsep.load(encode(tmp_path / "a.mov", audio[:1], 48000, "pcm_s24le", tracks=3))[0]
    assert snr(audio[:1] * [[1], [-1], [1]], found) > 100
    with pytest.warns(SeparationWarning, match="2 audio tracks, and only the first"):
        torchsep.load(encode(tmp_path / "b.mov", audio, 48000, "pcm_s24le", tracks=2))


def test_a_cut_sphere_file_says_so(tmp_path):
    path = write_wav(tmp_path / "a.sph", bursts(2, 8000, 8000), subtype="PCM_16", format="NIST")
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.warns(SeparationWarning, match="7,000 of its 8,000 samples"):
        torchsep.load(path)
