"""Saving and restoring the parts of a run as tensors and plain values, never as pickles.

Workers use these classes but never save them, and start seconds sooner without importing torch.
"""

from typing import Any

import numpy as np


class Stateful:
    """Names in `saved` the attributes that change during a run.

    These names are the keys of a checkpoint, so changing one changes the stored format.
    """

    saved: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()  # of those, the arrays that others hold too

    def state_dict(self) -> dict[str, Any]:
        return {name: to_plain(getattr(self, name)) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        import torch

        for name in self.saved:
            current, stored = getattr(self, name), state[name]
            if hasattr(current, "load_state_dict"):
                current.load_state_dict(stored)
            elif isinstance(current, np.random.Generator):
                current.bit_generator.state = stored
            elif isinstance(current, torch.Generator):
                current.set_state(stored)
            elif hasattr(current, "_fields"):
                setattr(self, name, from_plain(current, stored))
            elif name in self.shared:
                current[...] = stored.numpy()
            else:
                setattr(self, name, stored.numpy() if isinstance(current, np.ndarray) else stored)


def from_plain(like: Any, stored: dict[str, Any]) -> Any:
    """A named tuple of the same type as `like`, from what `to_plain` made of one."""
    parts = {
        name: from_plain(part, stored[name]) if hasattr(part, "_fields") else stored[name]
        for name, part in like._asdict().items()
    }
    return type(like)(**parts)


def to_plain(value: Any) -> Any:
    import torch

    if hasattr(value, "state_dict"):
        return value.state_dict()
    if hasattr(value, "_fields"):
        return {name: to_plain(part) for name, part in value._asdict().items()}
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, torch.Generator):
        return value.get_state()
    if isinstance(value, np.generic):  # it would need a pickle
        return value.item()
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value
