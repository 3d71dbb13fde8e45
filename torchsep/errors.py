"""What torchsep raises and warns with."""


class InputError(ValueError):
    """An argument or file cannot be used. The message says which, why, and what to do."""


class SeparationWarning(UserWarning):
    """The input can be processed, but the result is unlikely to be what was wanted."""
