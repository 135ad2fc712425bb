import numpy as np
import pytest
from random_mdps import random_policy
from scipy.special import expit

from nbwpg_torch.paper.methods.mixing import mixing_time
from nbwpg_torch.problems.catalogue import PROBLEMS


@pytest.mark.parametrize(
    ("name", "steps"), [("A1", 20), ("A2", 3), ("A3", 212), ("B1", 18), ("B2", 17), ("B3", 45)]
)
def test_the_papers_longest_mixing_times(name, steps):
    mdp = PROBLEMS[name].build()
    slope, intercept = np.mgrid[-10:10:201j, -10:10:201j].reshape(2, -1, 1)
    logit = slope * np.arange(len(mdp.states)) + intercept
    assert mixing_time(mdp, expit(np.stack([logit, -logit], -1))).max() == steps


def test_a_periodic_chain_never_mixes():
    mdp = PROBLEMS["printer-mail"].build()
    assert mixing_time(mdp, random_policy(mdp, 0), cap=300) == 300
