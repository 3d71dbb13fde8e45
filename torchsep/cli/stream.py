"""Separate live audio from standard input to standard output.

The input is a WAV stream, or raw PCM with --mics and --rate. The output is raw PCM in the same
format, with a channel for each source, as long as the input and in time with it.

  arecord -c 4 -r 16000 -f S16_LE -t wav | torchsep stream --sources 2 > two.pcm
  ffmpeg -v error -i talk.m4a -f wav - | torchsep stream --sources 2 > two.pcm
  torchsep stream --mics 6 --rate 16000 --channels 1-4 --set weights=mine.safetensors --sources 2
"""

import os
import sys
import time
from argparse import ArgumentParser, Namespace
from io import BufferedIOBase
from typing import TYPE_CHECKING, cast

from torchsep.cli.arguments import add_device, add_options, parse_option, parse_playback
from torchsep.errors import InputError, check_known, warn

if TYPE_CHECKING:
    from torchsep.files.pcm import Header

_BEHIND_SECONDS = 1.0
_OPTIONS = ("weights", "ref_mic")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--sources", type=int, required=True, metavar="N", help="channels to write")
    add("--mics", type=int, metavar="N", help="channels of raw input")
    add("--rate", type=int, metavar="HZ", help="sample rate of raw input")
    add("--format", choices=("s16le", "s24le", "s32le", "f32le"),
        help="format of raw input and output (default: the WAV's own, or s16le)")  # fmt: skip
    add("--channels", metavar="LIST", help="the microphones to use, from 0, such as 1-4 or 0,2,5")
    add("--playback", metavar="LIST", help="channels that a loudspeaker played, or none")
    add_options(parser)
    add_device(parser)


def run(args: Namespace) -> None:
    if sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError("audio must be piped in, and piped out or sent to a file with >")
    options = dict(map(parse_option, args.options))
    for name in options:
        check_known("an option of stream", name, dict.fromkeys(_OPTIONS))
    if args.playback is not None:
        options["playback"] = parse_playback(args.playback)
    import torch

    from torchsep import hardware
    from torchsep.files import pcm
    from torchsep.pipeline.stream import Stream

    device, pipe = hardware.pick_device(args.device), cast("BufferedIOBase", sys.stdin.buffer)
    stated, held = pcm.read_header(pipe)
    header = _header(stated, args)
    rate, mics = header.form.rate, _chosen(args.channels, header.form.channels)
    stream, reader = (
        Stream(len(mics), args.sources, rate, **options),
        pcm.Reader(pipe, header, held),
    )
    stream, early, kind = stream.to(device), stream.latency, args.format or header.format
    behind, warned = 0.0, False
    print(
        f"Writing {args.sources} channels of {kind} at {rate} Hz, "
        f"{1000 * early / rate:.0f} ms late",
        file=sys.stderr,
    )

    def write(voices: torch.Tensor) -> None:
        nonlocal early
        sys.stdout.buffer.write(pcm.encode(voices[:, early:].cpu().numpy(), kind))
        sys.stdout.buffer.flush()
        early = max(0, early - voices.shape[-1])

    try:
        try:
            while (block := reader.read(stream.latency // 3)) is not None:
                started = time.perf_counter()
                write(stream(torch.from_numpy(block[mics]).to(device)))
                behind = max(0, behind + time.perf_counter() - started - block.shape[1] / rate)
                if behind > _BEHIND_SECONDS and not warned:
                    warned = True
                    warn(
                        "falling behind real time; use fewer sources, or a faster reader or machine"
                    )
        except KeyboardInterrupt:  # how a recording is usually ended
            pass
        write(stream.flush())
    except BrokenPipeError:  # the reader has had enough; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _header(stated: "Header | None", args: Namespace) -> "Header":
    from torchsep.files.pcm import Header

    if stated is None:
        if args.mics is None or args.rate is None:
            raise InputError("the input has no WAV header; give --mics and --rate for raw PCM")
        return Header.of_raw(args.format or "s16le", args.mics, args.rate)
    channels, rate = stated.form.channels, stated.form.rate
    if (channels, rate) != (args.mics or channels, args.rate or rate):
        raise InputError(
            f"the WAV stream has {channels} channels at {rate} Hz; leave out --mics and --rate"
        )
    return stated


def _chosen(text: str | None, count: int) -> list[int]:
    from torchsep.files.text import parse_channels

    mics = list(range(count) if text is None else parse_channels(text))
    if text is not None and max(mics) >= count:
        raise InputError(
            f"--channels asks for channel {max(mics)}, but the input has {count}, numbered from 0"
        )
    return mics
