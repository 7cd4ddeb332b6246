"""The results that a checkpoint holds, without the study's definition."""

import contextlib
import os
from pathlib import Path

from ._checkpoint import Checkpoint, size_of
from ._manifest import MANIFEST, layout_of, stored_study
from ._results import Results
from ._tally import Table


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the results of a study from its checkpoint, finished or not.

    Nothing is computed or written, so a study may be opened while it runs.

    Parameters
    ----------
    folder : path
        The `checkpoint` of `run`.

    Returns
    -------
    Results
        Of the replications so far. ``n_missing`` counts those to come, and a cell with none is NaN.

    Examples
    --------
    >>> import tempfile
    >>> from robust_xp import simulate as sim
    >>> scenarios = sim.grid(sim.regression, n=20, p=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = sim.run(scenarios, {"LS": sim.least_squares}, checkpoint=folder)
    ...     repr(sim.load(folder)) == repr(results)
    True
    """
    folder = Path(folder).expanduser()
    manifest = stored_study(folder) if (folder / MANIFEST).exists() else None
    if manifest is None:
        raise FileNotFoundError(f"{folder} is not a study's checkpoint: it has no {MANIFEST}.")
    layout, store = layout_of(manifest), Checkpoint(folder, manifest)
    with contextlib.closing(Table(layout)) as table:
        for scenario, numbers in store.numbers().items():
            size = layout.chunk_sizes[scenario]
            for number in numbers:
                chunk, start = store.load(scenario, number), number * size
                # A run may have grown the study since its manifest was read.
                if 0 < size_of(chunk) <= min(size, layout.n_replications - start):
                    table.add(scenario, start, chunk)
            table.finish(scenario)
        return table.results()
