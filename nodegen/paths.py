"""What readers and writers of files share."""

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

PathLike = str | os.PathLike[str]

DRAFTS: set[Path] = set()  # those being written, for a process that must end at once


def import_meshio() -> ModuleType:
    try:
        import meshio
    except ImportError:
        raise ImportError('mesh files need meshio: pip install "rbffd[mesh]"') from None
    return meshio


def refuse_read_only(path: PathLike) -> None:
    """To put a draft in a file's place needs no right to write that file, so it must be asked for."""
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & stat.S_IWUSR):
        raise PermissionError(errno.EACCES, "the file is read-only, so it is not overwritten", os.fspath(path))


@contextmanager
def draft_of(path: PathLike) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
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
