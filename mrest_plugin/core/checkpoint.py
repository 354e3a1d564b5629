"""An estimator's state in one versioned ``.npz`` file, with no pickled objects.

The file holds four arrays: `version`; `tree`, the UTF-8 bytes of a JSON document; and `floats` and
`integers`, the entries of all arrays end to end. In the document a list ``[tag, ...]`` stands for
anything but a scalar. An array or record that occurs many times, like a constant F, is stored once.
"""

from __future__ import annotations

import io
import json
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .checks import Array
from .errors import CheckpointError, InputError

# Version 2 added jumps, `Above` and relative noise, as last fields of records, with defaults.
VERSION = 2

_FLOAT = np.dtype(float)
FilePath: TypeAlias = str | os.PathLike[str]


def save(
    path: FilePath,
    configuration: Mapping[str, Any],
    state: Any,
    *,
    records: Iterable[type] = (),
    describe: Callable[[Any, str], Any] | None = None,
) -> None:
    """Write `state` to exactly `path`. If that fails, a file that was there is left as it was.

    Parameters
    ----------
    path : path
    configuration : dict
        What the estimator that loads the file must have in common with this one.
    state : object
        Nested dicts, lists, tuples and `records` of numeric arrays, numbers, strings and None.
    records : iterable of NamedTuple classes or dataclasses
        The record types that may occur.
    describe : callable, optional
        ``describe(value, field)`` returns something storable for a value of any other type, which
        was found under the key or field `field`. `load` hands that to its `restore`.
    """
    target = Path(os.path.realpath(_as_path(path)))
    encoder = _Encoder(records, describe)
    tree = [encoder.encode(dict(configuration), "configuration"), encoder.encode(state, "state")]
    arrays: dict[str, Any] = {
        "version": np.array(VERSION),
        "tree": np.frombuffer(json.dumps(tree, separators=(",", ":")).encode(), np.uint8),
        "floats": np.concatenate([np.zeros(0), *encoder.pools["f"]], dtype=float),
        "integers": np.concatenate([np.zeros(0, int), *encoder.pools["i"]], dtype=np.int64),
    }
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load(
    path: FilePath,
    configuration: Mapping[str, Any],
    *,
    records: Iterable[type] = (),
    restore: Callable[[Any], Any] | None = None,
) -> Any:
    """Return the state in a file that `save` wrote with the same `configuration`.

    Raises
    ------
    CheckpointError
        If the file is damaged, has a newer version, or has another configuration.
    OSError
        If it cannot be opened.
    """
    with open(_as_path(path), "rb") as file, reading(path):
        if not zipfile.is_zipfile(file):
            raise ValueError("not a complete .npz archive")
        with zipfile.ZipFile(file) as archive:
            version = int(_read_array(archive, "version"))
            if not 1 <= version <= VERSION:
                raise CheckpointError(
                    f"{path} has format version {version}, but this release of mrest-plugin reads "
                    f"versions 1 to {VERSION}; a newer file needs a newer release"
                )
            saved, state = json.loads(_read_array(archive, "tree").tobytes())
            floats, integers = _read_array(archive, "floats"), _read_array(archive, "integers")
        decoder = _Decoder(floats, integers, records, restore)
        if found := differences(decoder.decode(saved), configuration):
            raise CheckpointError(
                f"{path} was saved by a differently configured estimator: {'; '.join(found)}"
            )
        return decoder.decode(state)


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """Unlike `numpy.load`, take memory for the bytes that are there, not for those claimed."""
    content = archive.read(f"{name}.npy")  # whole, so the checksum has covered the header
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiu":
        raise ValueError(f"{name} holds {dtype}, not numbers")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape)


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Report what goes wrong while a file's contents are taken apart as a `CheckpointError`."""
    try:
        yield
    except CheckpointError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        EOFError,
        OSError,
        RuntimeError,
        OverflowError,
        MemoryError,
        SyntaxError,
        tokenize.TokenError,  # from NumPy's parser of array headers
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise CheckpointError(
            f"{path} is truncated, damaged or not a saved state ({error})"
        ) from error


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Return a phrase for each setting in which two configurations differ."""
    return [
        f"{name} is {saved.get(name)!r} in the file and {current.get(name)!r} here"
        for name in {**current, **saved}
        if not same(saved.get(name), current.get(name))
    ]


def same(a: Any, b: Any) -> bool:
    """Return whether two nested values are equal, with NaN equal to NaN."""
    if a is b:
        return True
    if type(a) is type(b) is np.ndarray and a.shape == b.shape and a.dtype is b.dtype is _FLOAT:
        return a.tobytes() == b.tobytes() or not np.count_nonzero((a != b) & ((a == a) | (b == b)))
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.shape(a) == np.shape(b) and bool(np.all((a == b) | ((a != a) & (b != b))))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple | deque) and isinstance(b, list | tuple | deque):
        return len(a) == len(b) and all(map(same, a, b))
    return bool(np.all(a == b)) or (isinstance(a, float) and a != a and b != b)


def _as_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, got {path!r}")
    return os.fspath(path)


class _Encoder:
    def __init__(self, records: Iterable[type], describe: Callable[[Any, str], Any] | None) -> None:
        self.pools: dict[str, list[Array]] = {"f": [], "i": []}
        self._records = set(records)
        self._describe = describe
        # The value is held beside its number, so that its id cannot pass to another.
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any, field: str) -> Any:
        kind = type(value)
        if value is None or kind in (float, int, bool, str):
            return value
        if id(value) in self._seen:
            return ["same", self._seen[id(value)][0]]
        if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
            return value.item()
        if kind in (list, tuple):
            return [kind.__name__, *(self.encode(item, field) for item in value)]
        if kind is dict:
            pairs = ((self.encode(k, field), self.encode(v, str(k))) for k, v in value.items())
            return ["dict", *pairs]
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            # The order in memory decides how BLAS rounds, so it is part of carrying on exactly.
            order: Any = "F" if np.isfortran(value) else "C"
            flat = np.asarray(value).ravel(order)
            floating = value.dtype.kind == "f"
            self.pools["f" if floating else "i"].append(flat if floating else flat.astype(np.int64))
            encoded = ["array", value.dtype.str[1:], order, *value.shape]
        elif kind in self._records:
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            encoded = ["record", kind.__name__, *map(self.encode, fields.values(), fields)]
        elif self._describe and (description := self._describe(value, field)) is not None:
            return ["described", self.encode(description, field)]
        else:
            raise CheckpointError(
                f"{field} cannot be saved: it must hold numbers, text, arrays, lists or dicts, "
                f"got {kind.__name__}"
            )
        self._seen[id(value)] = len(self._seen), value
        return encoded


class _Decoder:
    """Walks the tree in the encoder's order, so that offsets and numbers need not be stored."""

    def __init__(
        self,
        floats: Array,
        integers: Array,
        records: Iterable[type],
        restore: Callable[[Any], Any] | None,
    ) -> None:
        self._pools = {"f": floats, "i": integers}
        self._offsets = {"f": 0, "i": 0}
        self._records = {record.__name__: record for record in records}
        self._restore = restore
        self._seen: list[Any] = []

    def decode(self, node: Any) -> Any:
        if type(node) is not list:
            return node
        tag, *items = node
        if tag == "same":
            return self._seen[items[0]]
        if tag == "list":
            return [self.decode(item) for item in items]
        if tag == "tuple":
            return tuple(self.decode(item) for item in items)
        if tag == "dict":
            return {self.decode(key): self.decode(value) for key, value in items}
        if tag == "described" and self._restore:
            return self._restore(self.decode(items[0]))
        if tag == "array":
            dtype, order, *shape = items
            if np.dtype(dtype).kind not in "fiub" or any(type(n) is not int for n in shape):
                raise ValueError(f"an array of type {dtype} and shape {shape}")
            pool = "f" if dtype[0] == "f" else "i"
            start = self._offsets[pool]
            self._offsets[pool] = stop = start + math.prod(shape)
            value = self._pools[pool][start:stop].astype(dtype).reshape(shape, order=order)
        elif tag == "record":
            value = self._records[items[0]](*map(self.decode, items[1:]))
        else:
            raise ValueError(f"unknown tag {tag!r}")
        self._seen.append(value)
        return value
