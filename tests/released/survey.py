"""Lists the public interface of the torchsep that is imported, as interface.json holds it.

At a release: `python -m tests.released.survey > tests/released/stored/COMMIT/interface.json`.
"""

import dataclasses
import inspect
import json
from importlib import import_module

PACKAGES = ("", ".operators", ".shrinkage", ".solvers", ".metrics", ".beamforming", ".pipeline")


def parameters(function):
    return {
        name: [p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(function).parameters.items()
        if name != "self"
    }


def describe(thing):
    """Each way to call it, or to read from it, with the arguments."""
    if not inspect.isclass(thing):
        return {"": parameters(thing)} if callable(thing) else {}
    if issubclass(thing, Exception):
        return {}
    members = {"": parameters(thing.__new__ if issubclass(thing, tuple) else thing.__init__)}
    for base in thing.__mro__:
        if base.__module__.startswith("torchsep"):
            for name in vars(base):
                if not name.startswith("_") and hasattr(thing, name):
                    member = getattr(thing, name)
                    members[name] = parameters(member) if inspect.isroutine(member) else {}
    return members


def survey(packages=PACKAGES):
    from torchsep import Separation, Separator
    from torchsep.cli import build_parser
    from torchsep.registry import METHODS

    names = {}
    for package in packages:
        module = import_module(f"torchsep{package}")
        for name in module.__all__:
            thing = getattr(module, name)
            members = describe(thing)
            if thing in METHODS.values():
                members = {key: members[key] for key in describe(Separator) if key in ("", "save")}
                members |= {"save": parameters(thing.save)} if hasattr(thing, "save") else {}
            names[f"torchsep{package}.{name}"] = members
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        "names": names,
        "methods": {name: method.__name__ for name, method in METHODS.items()},
        "fields": [field.name for field in dataclasses.fields(Separation)],
        "commands": {
            command: {
                flag: [str(action.nargs), str(action.default), action.required]
                for action in parser._actions
                for flag in action.option_strings or [action.dest]
            }
            for command, parser in commands.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(survey(), ensure_ascii=False))
