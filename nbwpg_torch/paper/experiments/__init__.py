"""The paper's experiments, each a table and a figure. Importing this loads no heavy library."""

from collections.abc import Callable, Sequence
from pathlib import Path

from nbwpg_torch.errors import InputError

EXPERIMENTS = ("landscapes", "main", "decomposition", "bias-only", "fishers", "beta", "penalty")


def reproduce(
    names: Sequence[str],
    out: Path,
    resolution: int = 41,
    seeds: int = 1,
    on_progress: Callable[[str, int, int], None] = lambda label, done, total: None,
) -> None:
    """Write out/NAME.csv and out/NAME.png for each name, skipping what is already done.

    Runs start from a `resolution` x `resolution` grid. Those that sample are repeated for each of
    `seeds` seeds; the paper has 10.
    """
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise InputError(f"Unknown experiment {unknown[0]!r}. Use {', '.join(EXPERIMENTS)}.")
    if resolution < 2:
        raise InputError("--resolution must be at least 2.")
    if seeds < 1:
        raise InputError("--seeds must be at least 1.")
    from nbwpg_torch.paper.experiments.runner import run

    run(list(dict.fromkeys(names)), Path(out), resolution, seeds, on_progress)
