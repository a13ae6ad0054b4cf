"""Write a file whole, or not at all."""

import os
import shutil
from contextlib import suppress
from os import PathLike
from pathlib import Path
from uuid import uuid4


def file_to_write(path: str | PathLike) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: give a file name in a folder that exists.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {path}, which is a device or a pipe. Give a file name.")
    return target


def replace_file(target: Path, content: memoryview) -> None:
    # Not made from the target's name, which may be as long as a name can be.
    temporary = target.with_name(f".{uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):  # there may be no old file, and some disks have no modes
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot save {content.nbytes / 1e6:,.2f} MB to {target}: {error.strerror or error}. "
            "The fit and any old file are whole, so save it somewhere else.",
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
