"""Where a label came from."""

from typing import Any, NotRequired, TypedDict

Identity = TypedDict(
    "Identity",
    {"class": str, "settings": dict[str, Any], "charge": NotRequired[float], "spin": NotRequired[float]},
)
"""A reference calculator as JSON values: its class, its level of theory, and the state if it fixes one."""
