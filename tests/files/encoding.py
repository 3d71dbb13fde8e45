"""Files as FFmpeg writes them."""

from fractions import Fraction

import av
import numpy as np

LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 6: "5.1", 8: "7.1"}


def bursts(channels, length, rate):
    """A tone for each channel, low enough for an LFE channel, whose level tells the time."""
    t = np.arange(length) / rate
    tones = np.sin(2 * np.pi * (30 + 9 * np.arange(channels))[:, None] * t * (1 + 0.02 * t))
    return (0.3 * tones * np.minimum(1, np.minimum(t, t[-1] - t) / 0.05)).astype(np.float32)


def encode(path, audio, rate, codec, video=False, tracks=1, **options):
    layout = LAYOUTS.get(len(audio), f"{len(audio)} channels")
    with av.open(str(path), "w", options=options) as container:
        if video:
            picture = container.add_stream("mpeg4", 10, width=32, height=32)
        streams = [container.add_stream(codec, rate, layout=layout) for _ in range(tracks)]
        if video:
            container.mux([*picture.encode(av.VideoFrame(32, 32, "yuv420p")), *picture.encode()])
        for number, stream in enumerate(streams):
            if codec == "vorbis":
                stream.codec_context.options = {"strict": "experimental"}
            samples = np.ascontiguousarray((audio * (-1) ** number).T).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(samples, "flt", layout)
            frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
            container.mux([*stream.encode(frame), *stream.encode()])
    return path
