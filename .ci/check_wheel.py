"""Fail unless a wheel holds the licence, the compiled stages and the package, and nothing else."""

import subprocess
import sys
import zipfile

names = zipfile.ZipFile(sys.argv[1]).namelist()
packed = {name for name in names if ".dist-info/" not in name and not name.endswith(("/", ".so"))}
tracked = set(subprocess.check_output(["git", "ls-files", "robust_xp"], text=True).splitlines())
tracked = {name for name in tracked if "/_native/src/" not in name}
if not any("/_native/_baseline." in name for name in names):
    sys.exit("The wheel lacks the compiled stages.")
if packed != tracked:
    sys.exit(f"The wheel lacks {sorted(tracked - packed)} and adds {sorted(packed - tracked)}.")
if not any(name.endswith("/LICENSE") for name in names):
    sys.exit("The wheel lacks the licence.")
print(f"The wheel holds the package's {len(packed)} files.")
