"""Fail unless the installed robust_xp has compiled stages, or with --absent unless it has none."""

import sys

from robust_xp import _native

print("Compiled stages:", ", ".join(_native.available()) or "none")
if _native.failure():
    sys.exit(_native.failure())
sys.exit(bool(_native.available()) == ("--absent" in sys.argv))
