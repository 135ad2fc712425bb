"""How the step changes through a run. `progress` goes from 0 to 1."""

from nbwpg_torch import tuning


def table_temperature(progress: float) -> float:
    """The entropy bonus holds a worse action about 1 / temperature below the best in log pi.

    It falls until that action is negligible, and leaves the rest of the run to settle.
    """
    return tuning.TABLE_COOLING ** -min(progress / tuning.COOLING_LASTS, 1.0)


def table_pull(progress: float) -> float:
    """The bonus for log pi(best) rescues a bad start, and fades so that it moves no optimum."""
    return tuning.TABLE_PULL**progress


def network_radius(progress: float, batch: float, noisy: float) -> float:
    """Long steps find the right region, and short ones then average out the gradient's noise.

    A larger mean `batch` gives a truer direction, which can be followed further. Where the
    environment has no noise to average out, the last steps stay longer.
    """
    first = min(max(batch / tuning.RADIUS_BATCH, tuning.RADIUS[0]), tuning.RADIUS[1])
    return first * _between(*tuning.LAST_RADIUS, noisy) ** progress


def network_temperature(progress: float, boldness: float) -> float:
    """The policy is its own explorer. Once it is sure, it can no longer learn what it has wrong."""
    return tuning.TEMPERATURE * min(boldness, tuning.BOLDEST_SHARED) * (1 - progress)


def network_pull(progress: float) -> float:
    """The bonus for rare actions outlasts the first, poor policies. Later it would only blur."""
    return tuning.PULL * max(1 - progress / tuning.PULL_LASTS, 0.0)


def network_spread(progress: float, refines_bias: bool) -> float:
    """The bonus for neighbours lets a sure choice among sizes still move, a little at a time.

    It is gone before the last policies are averaged, which must not make up for its strays. The
    bias phase's later rounds keep half of it, since their last gains lie one choice away.
    """
    return tuning.SPREAD * max(1 - progress / (1 - tuning.AVERAGED), refines_bias / 2)


def network_reluctance(progress: float) -> float:
    """It must be gone early enough for the policy to learn when to take the steps that pay."""
    return tuning.RELUCTANCE * max(1 - progress / tuning.RELUCTANCE_LASTS, 0.0)


def network_length(progress: float, noisy: float, samples: int) -> float:
    """Where noise outweighs the advantages, the policy in effect adds up all its steps.

    Each must be short, or the sum grows sure of itself by chance. Later ones rest on more samples
    and a better critic, and so count for more. So do those with several `samples` from each step.
    """
    amid_noise = _between(*tuning.NOISY_STEP, progress) * min(samples**0.5, tuning.BOLDEST_ROWS)
    return _between(tuning.LONGEST_STEP, amid_noise, noisy)


def _between(first: float, last: float, share: float) -> float:
    return first + share * (last - first)
