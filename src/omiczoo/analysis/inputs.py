"""What the steps after a fit take: a fit, or the folder in which it was saved."""

import os
from typing import Any

from omiczoo.io.files import is_path


def opened(result: Any) -> Any:
    """The fit that a path holds. Anything else is returned as it is."""
    name = os.path.expanduser(result) if is_path(result) else ""
    if name.endswith(".nc") or (name and os.path.exists(os.path.join(name, "result.nc"))):
        from omiczoo.core.zoo import load

        return load(name)
    return result
