"""What the numbers mean that an exported function takes and gives."""

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.names import Names
from nbwpg_torch.policies.trained import TrainedPolicy


def columns_of(policy: TrainedPolicy) -> dict[str, list[str]]:
    """With rows, they are those of one row. A list of states or choices is numbered from 0."""
    labels = policy.interface.labels
    if not (policy.states and policy.actions):
        columns = {"observation_columns": labels.inputs, "action_columns": labels.outputs}
        return columns | ({"choices": labels.choices} if labels.choices else {})
    columns = {"observation_columns": ["state"], "action_columns": ["action"]}
    named = {"states": policy.states, "choices": policy.actions}
    return columns | {k: list(x.texts) for k, x in named.items() if numbers_for(x) is None}


def numbers_for(names: Names) -> list[float] | None:
    """The names themselves, if they are all numbers. Otherwise their places stand for them."""
    numbers = [number for number in names.numbers if number is not None]
    if len(set(numbers)) == len(names.texts):
        return numbers
    if wrong := [names.texts[k] for k, x in enumerate(names.numbers) if x not in (None, k)]:
        raise InputError(
            f"Some names are numbers, such as {wrong[0]}, and not all are different numbers. A "
            "function would have to number them anew, which could mislead. Export a .csv file."
        )
    return None
