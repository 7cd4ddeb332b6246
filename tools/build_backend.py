"""The build backend: scikit-build-core, but a failed build installs the array code alone.

If a compiler was found, the reason for the failure goes into the package, which shows it. pip hides
a build's output unless the install fails.
"""

import contextlib
import itertools
import os
import re
import sys
import tempfile
from pathlib import Path

from scikit_build_core import build

REASON_FILE = "robust_xp/_native/build_failure.txt"
MOST_LINES, MOST_CHARACTERS = 12, 300  # of the reason, and in each of its lines


def reason_in(log):
    """The compiler and its first error, or None if CMake found no compiler."""
    compiler = re.search(r"The CXX compiler identification is (?!unknown)(.*)", log)
    if compiler is None and "Building CXX object" not in log:  # a kept build folder names none
        return None
    heading = f"Compiler: {compiler[1].strip() if compiler else 'not named'}"
    lines = [line.rstrip()[:MOST_CHARACTERS] for line in log.splitlines() if line.strip()]
    is_error = re.compile(r"\berror( \w+)?:|CMake Error|undefined reference").search
    first = next((i for i, line in enumerate(lines) if is_error(line)), None)
    if first is None:
        return "\n".join([heading, *lines[-MOST_LINES:]])
    # Ninja opens each file's output with a counter such as [2/18].
    message = itertools.takewhile(lambda line: not re.match(r"\[\d+/", line), lines[first:])
    return "\n".join([heading, *itertools.islice(message, MOST_LINES)])


@contextlib.contextmanager
def output_to(file):
    """Send this process's output, and so CMake's, to `file`."""
    sys.stdout.flush()
    sys.stderr.flush()
    originals = {number: os.dup(number) for number in (1, 2)}
    for number in originals:
        os.dup2(file.fileno(), number)
    try:
        yield
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        for number, original in originals.items():
            os.dup2(original, number)
            os.close(original)


def with_fallback(hook):
    def build_or_fall_back(wheel_directory, config_settings=None, metadata_directory=None):
        with tempfile.TemporaryDirectory() as folder:
            log_file, reason_file = Path(folder, "log.txt"), Path(folder, "reason.txt")
            try:
                with log_file.open("wb") as file, output_to(file):
                    return hook(wheel_directory, config_settings, metadata_directory)
            except SystemExit:  # how scikit-build-core reports that CMake or the compiler failed
                pass
            finally:
                log = log_file.read_text("utf-8", errors="replace")
                sys.stdout.buffer.write(log.encode())

            print("The compiled stages were not built. Installing the array code alone.")
            settings = {**(config_settings or {}), "wheel.cmake": "false"}
            if reason := reason_in(log):
                reason_file.write_text(reason, "utf-8")
                settings[f"wheel.force-include.{reason_file}"] = REASON_FILE
            return hook(wheel_directory, settings, metadata_directory)

    return build_or_fall_back


# There is no `prepare_metadata_for_build_wheel`: the wheel's tag depends on how the build ends.
get_requires_for_build_sdist = build.get_requires_for_build_sdist
get_requires_for_build_wheel = build.get_requires_for_build_wheel
get_requires_for_build_editable = build.get_requires_for_build_editable
build_sdist = build.build_sdist
build_wheel = with_fallback(build.build_wheel)
build_editable = with_fallback(build.build_editable)
