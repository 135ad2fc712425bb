"""A trained policy in a form that needs nothing of this package."""

from pathlib import Path

from nbwpg_torch import atomic
from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.exports.programs import as_onnx, as_program
from nbwpg_torch.policies.exports.table import as_table
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.trained import TrainedPolicy


def export_policy(policy: TrainedPolicy, path: Path) -> None:
    write = {".csv": as_table, ".pt2": as_program, ".onnx": as_onnx}.get(path.suffix.lower())
    if not write:
        raise InputError(f"Cannot write {path}: a policy's file must end in .csv, .pt2 or .onnx.")
    if policy.interface.draws:
        raise InputError(
            "This policy acts at random, since its likeliest action proved far worse, and an "
            "export holds only one action for each state. Use load_policy(run).act, or train again "
            "with an observation that shows what matters."
        )
    with torch_settings(1):
        content = write(policy)
    atomic.write_bytes(path, content, overwrite=False)
