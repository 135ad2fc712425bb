"""A policy as a function for torch, or for ONNX Runtime."""

import io
import json
import logging
import warnings
from copy import copy, deepcopy
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch.envs.spaces.enumeration import extent, leaf_code
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.policies.exports.columns import columns_of, numbers_for
from nbwpg_torch.policies.exports.standalone import INVALID, AnyRows, Standalone, is_in_parts
from nbwpg_torch.policies.trained import TrainedPolicy


def as_program(policy: TrainedPolicy) -> bytes:
    (module, examples, axes), stream = _traced(policy), io.BytesIO()
    with blaming("torch.export cannot trace this policy"):
        program = torch.export.export(module, examples, dynamic_shapes=axes)
        for part in program.graph_module.modules():
            for node in part.graph.nodes if isinstance(part, torch.fx.GraphModule) else ():
                node.meta.pop("stack_trace", None)  # it names this machine's files
        columns = {"columns.json": json.dumps(columns_of(policy))}
        torch.export.save(program, stream, extra_files=columns)
    return stream.getvalue()


def as_onnx(policy: TrainedPolicy) -> bytes:
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise InputError('ONNX needs an extra. In the clone, run: pip install -e ".[onnx]"')
    (module, examples, axes), space = _traced(_in_float32(policy)), policy.spaces.action
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists the packages that it lacks
    with blaming("torch.onnx cannot export this policy"), warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module.eval(),
            examples,
            dynamic_shapes=axes,
            input_names=["observations", "action_mask"][: len(examples)],
            output_names=leaf_code(space, "actions") if is_in_parts(space) else ["actions"],
            verbose=False,
        )
    assert program
    model = program.model_proto
    _strip(model)
    # ONNX cannot raise an error of its own, but the runtime names the node that fails.
    next(node for node in model.graph.node if "valid" in " ".join(node.input[:1])).name = INVALID
    for key, names in columns_of(policy).items():
        model.metadata_props.add(key=key, value=json.dumps(names))
    return model.SerializeToString()


def _in_float32(policy: TrainedPolicy) -> TrainedPolicy:
    """ONNX Runtime lacks many operators on doubles, such as the one behind GELU."""
    if (
        policy.spaces.is_finite
        or policy.states
        or next(policy.trained.parameters()).dtype == torch.float32
    ):
        return policy
    policy = copy(policy)
    policy.trained = deepcopy(policy.trained)
    list(policy.trained.children())[-1].float()  # the normaliser before it keeps all its digits
    return policy


def _strip(message: Any) -> None:
    """Remove the exporter's notes, which name this machine's files."""
    for field, value in message.ListFields():
        if field.name in ("metadata_props", "doc_string"):
            message.ClearField(field.name)
        elif field.message_type:
            for part in [value] if hasattr(value, "ListFields") else value:
                _strip(part)


def _traced(policy: TrainedPolicy) -> tuple[nn.Module, tuple[Tensor, ...], list[dict[int, Any]]]:
    """The module to export, example inputs, and the axes of each that may have any size."""
    policy = policy.with_rows(policy.spaces.with_rows(3)) if _any_rows(policy) else policy
    spaces, space = policy.spaces, policy.spaces.observation
    flat = len(spaces.states.sizes) if spaces.states else spaces.observation_size
    examples = [torch.zeros(2, *((flat,) if space.shape is None else space.shape))]
    if policy.states and (numbers := numbers_for(policy.states)):
        examples[0] += numbers[0]
    elif spaces.states:
        examples[0] += torch.tensor(spaces.states.starts).view_as(examples[0][0])
    examples += [torch.ones(2, spaces.actions.logits, dtype=torch.bool)] * policy.needs_mask
    axes: list[dict[int, Any]] = [
        {0: batch} for batch in [torch.export.Dim("batch")] * len(examples)
    ]
    if not _any_rows(policy):
        return Standalone(policy), tuple(examples), axes
    for each in axes:
        each[1] = torch.export.Dim.DYNAMIC
    return AnyRows(policy), tuple(examples), axes


def _any_rows(policy: TrainedPolicy) -> bool:
    """Whether rows share the policy, and their actions are all alike."""
    spaces = policy.spaces
    alike = spaces.layout and extent(spaces.with_rows(spaces.rows).action)
    return alike is not None and np.array_equal(alike, extent(spaces.action))
