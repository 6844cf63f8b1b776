"""Reads TOML into frozen dataclasses, with errors that name the key and suggest the right one."""

from __future__ import annotations

import dataclasses
import difflib
import math
import re
import tomllib
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

from rbfem.problem.errors import InputError
from rbfem.problem.files import read_text

T = TypeVar("T")

MAX_TOML_BYTES = 1_000_000

type_hints: Callable[[Any], dict[str, Any]] = cache(typing.get_type_hints)


def normalise(word: str) -> str:
    return re.sub(r"[\s-]+", "_", word.strip().lower())


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def read_toml(kind: type[T], path: Path) -> T:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return build(kind, tomllib.loads(re.sub(r"\r\n?", "\n", text)), "")
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None


def build(kind: Any, value: Any, key: str) -> Any:
    """Convert a parsed TOML value to the annotated type `kind`."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return build(arguments[0], value, key)
    if dataclasses.is_dataclass(kind):
        return _record(kind, value, key)
    if origin is Literal:
        word = normalise(build(str, value, key))
        if word not in arguments:
            raise InputError(f"{key} cannot be {value!r}: {suggestion(word, arguments)}")
        return word
    if kind == tuple[float, float]:
        pair = value if isinstance(value, list) else [value, value]
        if len(pair) != 2:
            raise InputError(
                f"{key} must be a number or a pair [low, high] with decimal points, not {value!r}"
            )
        return tuple(build(float, each, key) for each in pair)
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        return tuple(build(arguments[0], item, key) for item in items)
    if origin is Mapping:
        return {
            re.sub("_*([*/^])_*", r"\1", name): build(arguments[1], item, f"{key}.{name}")
            for name, item in _table(value, key).items()
        }
    return _scalar(kind, value, key)


def _scalar(kind: type, value: Any, key: str) -> Any:
    if kind is float and isinstance(value, str):
        number = re.fullmatch(r"\s*([-+]?\d*[.,]?\d+)\s*%\s*", value)
        value = float(number[1].replace(",", ".")) / 100 if number else value
    if kind is float and type(value) in (int, float):
        if abs(value) > 1e300 or math.isnan(value):
            raise InputError(f"{key} must be finite, not {value!r}")
        return float(value)
    if type(value) is not kind:
        wanted = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
        raise InputError(f"{key} must be {wanted[kind]}, not {value!r}")
    return value.strip() if isinstance(value, str) else value


def _table(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a table, written [{key}]")
    entries = {normalise(name): item for name, item in value.items()}
    if len(entries) < len(value):
        raise InputError(f"{key or 'the file'} gives one key twice, in different letter case")
    return entries


def _record(kind: Any, value: Any, key: str) -> Any:
    entries, hints = _table(value, key), type_hints(kind)
    prefix = f"{key}." if key else ""
    for name in entries:
        if name not in hints:
            raise InputError(f"unknown key {prefix + name!r}: {suggestion(name, hints)}")
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in entries:
            raise InputError(f"the key {prefix + field.name!r} is missing")
    arguments = {name: build(hints[name], item, prefix + name) for name, item in entries.items()}
    try:
        return kind(**arguments)
    except InputError as error:
        raise InputError(f"[{key}] {error}" if key else str(error)) from None
