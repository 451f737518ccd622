"""JAX's persistent cache of compiled programs, which the command line uses and a library user may."""

import os
import warnings
from pathlib import Path

import jax


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later processes start faster. This changes JAX's settings.

    Args:
        folder: the default is `JAX_COMPILATION_CACHE_DIR`, or else `fareadj` in the user's cache folder.
            One that cannot be written, or whose files are damaged, only costs the time to compile.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home) / "fareadj"
    jax.config.update("jax_compilation_cache_dir", str(folder))  # type: ignore[no-untyped-call]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # type: ignore[no-untyped-call]
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
