"""Programs kept on disk between runs.

JAX's persistent cache keeps machine code, but finds it only after tracing, which takes seconds. So the traced
programs are kept too, by `jax.export`, under a digest of everything that tracing depends on.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import pickle
import re
import tempfile
import zlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any

import jax

from jdiff.runtime.filenames import FilePath, as_path

if TYPE_CHECKING:
    from jdiff.numerics.arrays import PyTree

_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpy", "numpyro", "optax")
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision")
_JAX_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache")
_DIGEST_BYTES = hashlib.sha256().digest_size
folder_in_use: Path | None = None


def enable_cache(folder: FilePath | None = None) -> None:
    """Keep compiled programs on disk, so that later runs start sooner. Call it before the first fit.

    This sets JAX's own persistent cache, for the whole process. The files hold code that is run, so the folder must
    be one that only you can write to.

    Args:
        folder: by default `JDIFF_CACHE`, or else `jdiff` in the user's cache folder. An empty name does nothing.

    Example:
        >>> jdiff.enable_cache("compiled")
        >>> jax.config.jax_compilation_cache_dir.endswith("compiled")
        True
    """
    global folder_in_use
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = os.environ.get("JDIFF_CACHE", home / "jdiff") if folder is None else folder
    if folder == "":
        return
    path = as_path(folder).absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return  # A cache is a convenience, and a read-only home is no reason to stop.
    folder_in_use = path
    _discard_damaged(path)
    _source_digest()  # Read now, while the files are still those that were imported.
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _discard_damaged(folder: Path) -> None:
    """Delete the machine code that cannot be unpacked, as a killed process leaves it. JAX would never replace it.

    Only entries that have changed since the last check are read.
    """
    with contextlib.suppress(OSError):
        marker = folder / "checked"
        since = marker.stat().st_mtime_ns if marker.exists() else 0
        marker.touch()
        for entry in os.scandir(folder):
            is_new = _JAX_ENTRY.fullmatch(entry.name) and entry.stat().st_ctime_ns >= since
            if is_new and not _unpacks(Path(entry).read_bytes()):
                os.unlink(entry)


def _unpacks(content: bytes) -> bool:
    """JAX packs with Zstandard if it finds a module for that, and otherwise with zlib."""
    unpack = zlib.decompress
    for name in ("zstandard", "compression.zstd"):
        with contextlib.suppress(ImportError):
            unpack = import_module(name).decompress
    try:
        return bool(unpack(content))
    except Exception:  # Each of these modules has an error of its own.
        return False


@cache
def _source_digest() -> bytes:
    """A digest of jdiff's source and of its libraries' versions."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = " ".join(version(name) for name in _LIBRARIES).encode()
    return hashlib.sha256(b"\0".join([versions, *(source.read_bytes() for source in sources)])).digest()


class _OwnCodeOnly(pickle.Pickler):
    """A user's function can change under the same name, so nothing that mentions one is kept."""

    def reducer_override(self, item: object) -> Any:
        module = getattr(item if callable(item) else type(item), "__module__", None) or "builtins"
        if module.split(".")[0] not in ("jdiff", "builtins", "copyreg", *_LIBRARIES):
            raise pickle.PicklingError(module)
        if module.startswith("jdiff.") and isinstance(item, FunctionType) and item.__qualname__ == "<lambda>":
            # One at the top of a module captures nothing, so its place in the source names it.
            return str, (f"{module} {item.__code__.co_code!r} {list(item.__code__.co_positions())}",)
        return NotImplemented


def place_of(description: object) -> Path | None:
    """The file for a program, or None if it cannot be kept."""
    if folder_in_use is None:
        return None
    settings = [jax.default_backend(), *(jax.config.values[name] for name in _SETTINGS)]
    pickler = _OwnCodeOnly(buffer := io.BytesIO())
    try:
        pickler.dump((description, settings))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return folder_in_use / f"{hashlib.sha256(_source_digest() + buffer.getvalue()).hexdigest()}.traced"


def traced(
    path: Path, function: Callable[..., PyTree], shapes: list[jax.ShapeDtypeStruct]
) -> tuple[Callable[..., list[jax.Array]], jax.tree_util.PyTreeDef]:
    """`function` of flat arguments, exported, and the tree structure of its results, which it returns flat.

    It is read from `path`, or else traced and written there.
    """
    with contextlib.suppress(Exception):  # A file that is missing or damaged is made again.
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            program, structure = pickle.loads(stored[_DIGEST_BYTES:])
            return jax.export.deserialize(program).call, structure

    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    exported = jax.export.export(jax.jit(flat))(*shapes)
    content = pickle.dumps((exported.serialize(), structures[0]))
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    return exported.call, structures[0]
