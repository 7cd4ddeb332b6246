"""Fail unless a wheel holds the licence, every tracked file of the package, and no other code."""

import subprocess
import sys
import zipfile

names = zipfile.ZipFile(sys.argv[1]).namelist()
packed = {name for name in names if ".dist-info/" not in name}
tracked = set(subprocess.check_output(["git", "ls-files", "robust_xp"], text=True).splitlines())
if packed != tracked:
    sys.exit(f"The wheel lacks {sorted(tracked - packed)} and adds {sorted(packed - tracked)}.")
if not any(name.endswith("/LICENSE") for name in names):
    sys.exit("The wheel lacks the licence.")
print(f"The wheel holds the package's {len(packed)} files.")
