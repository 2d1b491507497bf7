"""Helpers for reading files, and for writing them atomically."""

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

PathLike = str | os.PathLike[str]

DRAFTS: set[Path] = set()  # the drafts being written, which an interrupted process deletes


def import_meshio() -> ModuleType:
    try:
        import meshio
    except ImportError:
        raise ImportError('mesh files need meshio: pip install "rbffd[mesh]"') from None
    return meshio


def refuse_read_only(path: PathLike) -> None:
    """Raise if the file is read-only. Renaming a draft over it would succeed regardless."""
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & stat.S_IWUSR):
        raise PermissionError(errno.EACCES, "the file is read-only, so it is not overwritten", os.fspath(path))


@contextmanager
def draft_of(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written, since its folder does not exist")
    refuse_read_only(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    DRAFTS.add(draft)
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
        DRAFTS.discard(draft)
