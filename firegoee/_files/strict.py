"""JSON that any reader takes. It has no NaN and no infinity, so those become null."""

import json
import math
from typing import Any


def plain(value: Any) -> Any:
    """As it will be read back."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def dumps(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, allow_nan=False)
