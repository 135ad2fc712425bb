"""The settings that torch needs while a policy trains."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


@contextmanager
def torch_settings(threads: int) -> Iterator[None]:
    """A fixed number of threads keeps sums in one order, so that a seed gives one result.

    Attention's fused kernels are switched off, since they lack the derivatives that scores need.
    """
    before = torch.get_num_threads(), torch.backends.mha.get_fastpath_enabled()
    torch.set_num_threads(threads)
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # vmap uses a loop
            yield
    finally:
        torch.set_num_threads(before[0])
        torch.backends.mha.set_fastpath_enabled(before[1])
