"""Families of queueing problems. Except in polling, a step is one event of a uniformised chain."""

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from benchmarks.problems.draws import compiled
from benchmarks.problems.families.references import Solved, Tuned
from benchmarks.problems.problem import floats

_ROOM = 30  # for jobs in a queue, unless a family says otherwise


class Admission(Solved):
    """Three classes that pay differently ask to join an overloaded queue (Naor 1969; Miller 1969).

    It shows the jobs, and the class that has just arrived or else 0.
    """

    most = _ROOM, 3

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        servers, load, holding = random.integers(2, 6), *random.uniform([1.5, 0.1], [2.5, 0.25])
        arrivals = (load / (1 + load) * random.dirichlet([6, 4, 2])).cumsum()
        pay = random.uniform([1, 4, 10], [3, 8, 20])
        super().__init__(MultiDiscrete([_ROOM + 1, 4]), Discrete(2))
        self.parameters = arrivals, pay, servers, holding
        self.breaks = (np.r_[arrivals[:2], np.linspace(arrivals[2], 1, servers + 1)],)

    @staticmethod
    @compiled
    def move(state, admit, draws, arrivals, pay, servers, holding):
        joins = admit[0] > 0 and state[1] > 0 and state[0] < _ROOM
        jobs = state[0] + joins
        cost = holding * jobs - (pay[int(state[1]) - 1] if joins else 0)
        server = servers * (draws[0] - arrivals[2]) / (1 - arrivals[2])
        state[0] = jobs - (0 <= server < jobs)
        state[1] = (np.searchsorted(arrivals, draws[0]) + 1) % 4
        return cost


class Polling(Tuned):
    """One server attends one of several queues, and needs a random time to set up after a move.

    A row is a queue's jobs, whether the server is there, whether it is set up, and the holding
    cost. The rule moves to the queue with the highest index, once that is enough above its own.
    """

    guesses = (1, 0.5), (0.5, 0.5), (0.5, 1), (2.5, 1), (2, 1)
    steps = 4_000

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        queues = random.integers(3, 6)
        service, set_up, load = random.uniform([0.6, 0.2, 0.5], [0.9, 0.5, 0.7])
        self.arrivals = load * service * random.dirichlet([4] * queues)
        start = np.outer(random.uniform(1, 3, queues), [0, 0, 0, 1])
        start[0, 1] = 1
        super().__init__(floats(queues, 4), Discrete(queues), start)
        self.parameters, self.draw_count = (self.arrivals, service, set_up), queues + 1

    @staticmethod
    @compiled
    def move(state, attend, draws, arrivals, service, set_up):
        cost = 0.0
        for queue, row in enumerate(state.reshape(-1, 4)):
            row[1] = queue == attend[0]
            row[2] *= row[1]
            if row[2]:
                row[0] -= row[0] > 0 and draws[-1] < service
            elif row[1]:
                row[2] = draws[-1] < set_up
            row[0] = min(row[0] + (draws[queue] < arrivals[queue]), 2 * _ROOM)
            cost += row[3] * row[0]
        return cost

    def heuristic(self, observations, by_cost, by_rate, idle, loyalty, cost_loyalty):
        jobs, here, _, holding = observations.transpose(2, 0, 1)
        index = jobs * holding**by_cost * (self.arrivals / self.arrivals.mean()) ** -by_rate
        staying = np.maximum(idle, 0) + (jobs > 0) * np.exp(loyalty) * holding**cost_loyalty
        return (index + here * (staying + 1e-3)).argmax(1)


class Routing(Solved):
    """Four unequal servers, each with room for 6. A job that is sent to a full one is lost.

    It shows their jobs, and the action says where a job goes if one arrives next.
    """

    most = (6,) * 4

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        rates = random.permutation(random.uniform([0.2, 0.5, 1, 2], [0.5, 1, 2, 4]))
        load, penalty = random.uniform([0.65, 100], [0.9, 300])
        events = np.r_[rates, load * rates.sum()]
        super().__init__(floats(4), Discrete(4))
        self.breaks = (events.cumsum()[:-1] / events.sum(),)
        self.parameters = *self.breaks, penalty

    @staticmethod
    @compiled
    def move(jobs, server, draws, breaks, penalty):
        cost, event = jobs.sum(), np.searchsorted(breaks, draws[0])
        if event < 4:
            jobs[event] = max(jobs[event] - 1, 0)
        elif jobs[int(server[0])] < 6:
            jobs[int(server[0])] += 1
        else:
            cost += penalty
        return cost


class ServiceRate(Solved):
    """A server whose speed has a convex cost (George and Harrison 2001), under bursts of arrivals.

    It shows the jobs and whether a burst is on. The action is the share of the top speed.
    """

    most = 2 * _ROOM, 1

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        super().__init__(floats(2), Box(0, 1, (1,)))
        low, high = [0.05, 0.25, 0.005, 15, 2], [0.15, 0.35, 0.03, 50, 3]
        self.parameters = tuple(random.uniform(low, high))

    @staticmethod
    @compiled
    def move(state, speed, draws, calm, burst, change, effort, power):
        cost = state[0] + effort * speed[0] ** power
        if draws[0] < (burst if state[1] else calm):
            state[0] = min(state[0] + 1, 2 * _ROOM)
        elif 0.35 <= draws[0] < 0.35 + change:
            state[1] = 1 - state[1]
        elif draws[0] > 1 - 0.6 * speed[0]:
            state[0] = max(state[0] - 1, 0)
        return cost

    def breaks_at(self, states, actions):
        calm, burst, change, *_ = self.parameters
        fixed = np.tile([calm, burst, 0.35, 0.35 + change], (len(states), 1))
        return (np.hstack([fixed, 1 - 0.6 * actions]),)
