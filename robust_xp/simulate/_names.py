"""The names by which checkpoints know functions and classes, wherever their code lives."""

import itertools
import sys
from typing import Any

# The public modules, with the prefix that checkpoints give their names. The first to export wins.
_PREFIXES = {
    "robust_xp.tuning": "robust_xp.tuning",
    "robust_xp": "robust_xp",
    "robust_xp.losses": "robust_xp",
    **{
        f"robust_xp.{x}": f"robust_xp.{x}"
        for x in ("bias", "datasets", "extend", "plot", "simulate", "sklearn")
    },
}


def is_ours(name: object) -> bool:
    """Whether a dotted name is in this package."""
    return isinstance(name, str) and name.partition(".")[0] == "robust_xp"


def exported_name(value: object) -> str | None:
    """The public name of one of this package's functions or classes, or None for all else."""
    for module, prefix in _PREFIXES.items():
        members = vars(sys.modules[module]) if module in sys.modules else {}
        for name in members.get("__all__", ()):
            if members.get(name) is value:
                return f"{prefix}.{name}"
    return None


def public_name(value: Any) -> str:
    """The name of a function or class of any package, without its private modules."""
    package, *inner = str(value.__module__).split(".")
    public = itertools.takewhile(lambda name: not name.startswith("_"), inner)
    return ".".join([package, *public, value.__qualname__])
