"""A choice of channels, as people write it."""

import re

from torchsep.errors import InputError

_MAX_CHANNEL = 1023


def parse_channels(text: str) -> tuple[int, ...]:
    """Numbers from 0 and ranges of them, such as "1-4" or "0,2,5", in the order given."""
    chosen: list[int] = []
    for part in re.split(r"[,;|\s]+", re.sub(r"\s*[-–—]\s*", "-", text.strip()))[
        : _MAX_CHANNEL + 2
    ]:
        found = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last <= _MAX_CHANNEL:
            raise InputError(f"channels is {text!r}; write it as 1-4 or 0,2,5, counting from 0")
        chosen += range(first, last + 1)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"channels is {text!r}, which names a channel twice")
    return tuple(chosen)
