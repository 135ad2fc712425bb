"""From a sales history and an item sheet to the next orders, by way of `tune` and `train`."""

from importlib.util import find_spec

from nbwpg_torch.errors import InputError

if not (find_spec("pandas") and find_spec("lightgbm")):
    raise InputError('Planning needs pandas and LightGBM: pip install "nbwpg-torch[plan]".')
