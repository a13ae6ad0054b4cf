"""Compiled code that outlasts the process."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep compiled code on disk, so that a later process need not compile it. Returns the folder.

    This is JAX's own cache, which knows code by all of its operations and constants, so a changed
    model never gets old code. The folder is `path`, or by default `ssm-ppl` in the user's cache
    folder. It may be deleted at any time. Use one that no one else can write to, since it holds
    code.

    Example:
        >>> folder = ssm.enable_cache()  # doctest: +SKIP
    """
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = (Path(home, "ssm-ppl") if path is None else Path(path)).expanduser().resolve()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        error.add_note(f"enable_cache cannot write to the folder {folder}. Give it another path.")
        raise
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    compilation_cache.reset_cache()  # JAX decides at its first compilation whether it has one
    return folder
