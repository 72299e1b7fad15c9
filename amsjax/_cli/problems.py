"""From words on the command line to a problem."""

import ast
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from amsjax import models


def describe_models() -> str:
    return "\n".join(f"  {name:20}{_flags(getattr(models, name))}" for name in models.__all__)


def build(name: str, words: list[str], taken: Mapping[str, bool]) -> Any:
    """The problem called `name`, with the parameters given as `--flag value` in `words`.

    `taken` has the command's own flags, and says which of them were given.
    """
    source = _from_file(name) if ":" in name or name.endswith(".py") else _model(name)
    parameters = _parse(words)
    accepted = inspect.signature(source).parameters if callable(source) else {}
    for parameter in parameters.keys() - accepted.keys():
        takes = _flags(source) if accepted else "no parameters"
        raise ValueError(f"unknown flag {_flag(parameter)}: {name} takes {takes}.")
    for parameter, details in accepted.items():
        required = details.default is details.empty
        if parameter in taken and (taken[parameter] or required):
            raise ValueError(
                f"{_flag(parameter)} is a flag of amsjax and a parameter of {name}. "
                "Rename the parameter."
            )
        if isinstance(details.default, bool) and parameter in parameters:
            parameters[parameter] = _truth(parameter, parameters[parameter])
        if required and parameter not in parameters:
            raise ValueError(f"{name} needs {_flag(parameter)}.")
    return source(**parameters) if callable(source) else source


def _flag(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")


def _truth(parameter: str, value: Any) -> bool:
    if (text := str(value).lower()) not in ("true", "false", "1", "0"):
        raise ValueError(f"{_flag(parameter)} must be true or false, not {value!r}.")
    return text in ("true", "1")


def _flags(function: Callable[..., Any]) -> str:
    return " ".join(
        f"{_flag(p.name)} {p.name.upper() if p.default is p.empty else p.default}"
        for p in inspect.signature(function).parameters.values()
    )


def _model(name: str) -> Any:
    if name.replace("-", "_") not in models.__all__:
        raise ValueError(
            f"there is no model {name!r}. Choose from {', '.join(models.__all__)}, "
            "or name your own as FILE.py:NAME."
        )
    return getattr(models, name.replace("-", "_"))


def _from_file(reference: str) -> Any:
    file, _, name = reference.rpartition(":")
    if not name.isidentifier():
        raise ValueError(f"name the problem in the file too, as in {file or reference}:problem.")
    path = Path(file)
    if not path.is_file():
        raise ValueError(f"there is no file {file}.")
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so it can import its siblings
    try:
        names = runpy.run_path(file, run_name=f"amsjax_problem_{path.stem}")
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error
    if name not in names:
        raise ValueError(f"{file} defines no {name!r}.")
    return names[name]


def _parse(words: list[str]) -> dict[str, Any]:
    parameters = {}
    remaining = iter(words)
    for word in remaining:
        if not word.startswith("--"):
            raise ValueError(f"unexpected argument {word!r}. Parameters go after the model's name.")
        flag, equals, text = word[2:].partition("=")
        if not equals and (text := next(remaining, "--")).startswith("--"):
            raise ValueError(f"{word} is unknown or needs a value.")
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            value = text
        parameters[flag.replace("-", "_")] = value
    return parameters
