"""List the methods, or one method's options."""

import json
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="show this method's options")


def run(args: Namespace) -> None:
    from torchsep.cli.display import print_table
    from torchsep.methods.options import options_of
    from torchsep.methods.registry import METHODS, method_class

    chosen = METHODS.values() if args.name is None else [method_class(args.name)]
    print_table(
        ("Method", "Needs", "Sources > mics", "Differentiable", "What it is"),
        [
            (
                method.name,
                method.needs,
                "yes" if method.underdetermined else "no",
                "yes" if method.differentiable else "no",
                (method.__doc__ or "").partition("\n")[0],
            )
            for method in chosen
        ],
    )
    if args.name is not None:
        print()
        print_table(
            ("Option (--set KEY=VALUE)", "Default", "Meaning"),
            [
                (option.name, json.dumps(option.default).strip('"'), option.description)
                for option in options_of(method_class(args.name)).values()
                if option.name != "sample_rate"
            ],
        )
