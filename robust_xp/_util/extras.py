"""Optional packages, loaded when they are first used."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs the package {package}, which the '{extra}' extra of robust_xp installs: "
            f'run pip install ".[{extra}]" in its source folder.'
        ) from error
