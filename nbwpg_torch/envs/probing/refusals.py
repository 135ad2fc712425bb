"""The traits that would make any figure wrong. Every command that simulates refuses them."""

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError, note


def refuse_unsound_copies(problem: Problem) -> None:
    """Unless one copy alone will do, which is then noted."""
    assert problem.make
    scaler = problem.traits.observation_scaler
    if scaler and not problem.make.lends:  # a lent one's statistics stay with its owner
        raise InputError(
            f"{scaler} rescales observations by running statistics. They differ from copy to copy "
            "and are not saved, so a policy would fail once loaded. Remove it: the trainer "
            "standardises observations itself, and saves that with the policy."
        )
    if problem.traits.shares_state:
        cause = (
            "The environment's copies share hidden state: steps in one changed or blocked another."
        )
        if problem.vector_size or (problem.most_copies or 0) > 1:
            raise InputError(f"{cause} Use the plain environment, with --copies 1.")
        note(f"{cause} Going on with --copies 1, which is slower unless there are --workers.")


def refuse_wrong_sign(problem: Problem) -> None:
    """Rewards are always maximised, so costs with a plus sign would give the worst policy."""
    if not problem.told_costs or problem.has_costs:
        return
    least, most = problem.traits.episodes.least_reward, problem.traits.episodes.most_reward
    if problem.model and problem.is_model:
        least, most = problem.model.reward.min(), problem.model.reward.max()
    if least >= 0 and most > 0:
        mend = "Call the column cost" if problem.is_model else "Return minus the cost as the reward"
        raise InputError(
            f"--cost says that the rewards are minus costs, but their sign is never negative: they "
            f"run from {least:g} to {most:g}. If those are costs, the dearest policy would win. "
            f"{mend}. If they are profits, leave out --cost."
        )
