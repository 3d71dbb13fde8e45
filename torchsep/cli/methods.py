"""List the methods, or one method's options."""

import json
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="show this method's options")


def run(args: Namespace) -> None:
    from torchsep.cli.display import print_table
    from torchsep.registry import METHODS, load_plugins, method_class

    load_plugins(args.name)
    methods = list(METHODS.values()) if args.name is None else [method_class(args.name)]
    words = {True: "yes", False: "no"}
    print_table(
        ("Method", "Needs", "Sources > mics", "Differentiable", "What it is"),
        [
            (x.name, x.needs, words[x.underdetermined], words[x.differentiable], summary(x))
            for x in methods
        ],
    )
    if args.name is not None:
        print()
        print_table(("Option (--set KEY=VALUE)", "Default", "Meaning"), option_rows(methods[0]))


def summary(method: type) -> str:
    """What it is, in a line."""
    return (method.__doc__ or "").partition("\n")[0]


def option_rows(method: type) -> list[tuple[str, str, str]]:
    """The name, the default and the meaning of each of its options."""
    from torchsep.config import Config
    from torchsep.options import options_of

    options = {key: x for key, x in options_of(method).items() if key != "sample_rate"}
    if options.pop("config", None):
        options |= {f"config.{key}": x for key, x in options_of(Config).items()}
    return [
        (key, json.dumps(x.default, default=str).strip('"'), x.description)
        for key, x in options.items()
    ]
