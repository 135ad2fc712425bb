"""Running the experiments that are not yet done."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from nbwpg_torch.atomic import writing
from nbwpg_torch.errors import InputError
from nbwpg_torch.paper.experiments.comparison import compare
from nbwpg_torch.paper.experiments.decomposition import decomposition
from nbwpg_torch.paper.experiments.grids import Grids
from nbwpg_torch.paper.experiments.landscapes import landscapes
from nbwpg_torch.paper.experiments.methods import COMPARISONS
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.store.storage import read_json, write_json

_SURVEYS = {"landscapes": landscapes, "decomposition": decomposition}  # these train nothing
_REFINEMENT = 5  # from the 41 starts of an axis to the paper's 201 policies

Progress = Callable[[str, int, int], None]  # label, done, total


def run(names: Sequence[str], out: Path, resolution: int, seeds: int, report: Progress) -> None:
    cache = out / "cache"
    with writing(cache):
        cache.mkdir(parents=True, exist_ok=True)
    grids, stamp = Grids(cache, resolution), {"resolution": resolution, "seeds": seeds}
    pending = {name: _configs(name, seeds) for name in names if not _is_done(name, out, stamp)}
    done, total = 0, sum(len(configs) + 1 for configs in pending.values())
    for name, configs in pending.items():
        finals = {}
        for config in configs:
            report(f"{name} {config.env}", done, total)
            finals[config], done = grids.get(config), done + 1
        report(name, done, total)
        with torch_settings(1):
            if name in _SURVEYS:
                result = _SURVEYS[name](_REFINEMENT * (resolution - 1) + 1)
            else:
                result = compare(COMPARISONS[name], seeds, finals.__getitem__)
        table, picture, record = _files(name, out)
        with writing(record):
            record.unlink(missing_ok=True)  # it must never vouch for another call's files
        result.write(table, picture)
        write_json(record, {"settings": stamp})
        done += 1
    report("done", total or 1, total or 1)


def _configs(name: str, seeds: int) -> list[Config]:
    if name in _SURVEYS:
        return []
    comparison = COMPARISONS[name]
    columns = (column for env in comparison.problems for column in comparison.columns(env))
    return [config for column in columns for config in column.repeats(seeds)]


def _files(name: str, out: Path) -> tuple[Path, Path, Path]:
    """The table, the figure, and the record of the settings that made them."""
    return out / f"{name}.csv", out / f"{name}.png", out / "cache" / f"{name}.json"


def _is_done(name: str, out: Path, stamp: dict[str, int]) -> bool:
    table, picture, record = _files(name, out)
    with suppress(InputError):
        return (
            table.exists() and picture.exists() and read_json(record, "").get("settings") == stamp
        )
    return False
