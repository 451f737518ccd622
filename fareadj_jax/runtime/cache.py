"""JAX's persistent cache of compiled programs, which the command line uses and a library user may."""

import os
import warnings
from pathlib import Path

from fareadj_jax.runtime.jax_compat import keep_compiled_programs


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later processes start faster. This changes JAX's settings.

    Args:
        folder: the default is `JAX_COMPILATION_CACHE_DIR`, or else `fareadj` in the user's cache folder.
            One that cannot be written, or whose files are damaged, only costs the time to compile.

    Examples:
        >>> fa.use_cache()
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home) / "fareadj"
    keep_compiled_programs(str(folder))
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
