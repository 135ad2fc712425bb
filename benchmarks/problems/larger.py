"""The larger problems: many items, parts or servers, long chains, and heavy traffic."""

import math
from ast import literal_eval
from functools import cache, cached_property

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete

from benchmarks.problems.draws import compiled, normal, poisson, poisson_breaks
from benchmarks.problems.problem import Cost, Policy, Problem, floats, mean_of
from benchmarks.problems.small import SmallProblem, grid
from nbwpg_torch import solve
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import LostSales

_ROW_STEPS = 4_000_000  # of a simulation, on a problem whose policy has to read many rows


class Items(Problem):
    """Lost sales (Zipkin 2008) with lead 2, for many items at once. The rule is base stock.

    A row is an item's stock and its order on the way. If items differ, it goes on with the mean of
    the demand and the penalty.
    """

    steps = 500

    def __init__(self, count: int = 10, differing: bool = False) -> None:
        self.kinds = np.tile([5.0, 4.0], (count, 1))
        if differing:  # on a grid, so that a thousand items need few exact models
            self.kinds = np.random.default_rng(0).integers([4, 2], [17, 10], (count, 2)) / [2, 1]
        start = np.hstack([np.zeros((count, 2)), self.kinds])[:, : 4 if differing else 2]
        super().__init__(floats(*start.shape), MultiDiscrete([16] * count), start)
        self.parameters, self.draw_count = (self.kinds,), count
        self.copies = _ROW_STEPS // (self.steps * count)

    @staticmethod
    @compiled
    def move(state, orders, draws, kinds):
        cost, width = 0.0, len(state) // len(kinds)
        for item in range(len(kinds)):
            stock = width * item
            left = state[stock] - poisson(kinds[item, 0], draws[item])
            cost += left if left > 0 else -kinds[item, 1] * left
            state[stock], state[stock + 1] = max(left, 0) + state[stock + 1], orders[item]
        return cost

    @cached_property
    def best(self) -> float:
        return sum(_item_optimum(*kind) for kind in self.kinds.tolist())

    @cached_property
    def levels(self) -> np.ndarray:
        return np.array([_item_level(*kind) for kind in self.kinds.tolist()])

    def optimal(self, observation):
        tables, seen = (
            np.array([_item_orders(*kind) for kind in self.kinds.tolist()]),
            observation.astype(int),
        )
        return tables[np.arange(len(tables)), seen[..., 0], seen[..., 1]]

    def gap(self, policy: Policy, effort: float = 1.0) -> float:
        """The optimal policy meets the same random draws, so that nearly all the noise cancels."""
        return (self.cost(policy, effort).mean - self.cost(self.optimal, effort).mean) / self.best

    def rule(self, observation):
        return (self.levels - observation[..., :2].sum(-1)).clip(0, 15).astype(int)


@cache
def _item_optimum(mean: float, penalty: float) -> float:
    return -solve(model_of(LostSales(mean=mean, penalty=penalty)), "gain").gain


@cache
def _item_orders(mean: float, penalty: float) -> np.ndarray:
    orders = np.zeros((100, 16), int)
    for state, order in solve(
        model_of(LostSales(mean=mean, penalty=penalty)), "gain"
    ).policy.items():
        orders[literal_eval(state)] = np.sum(literal_eval(order))
    return orders


@cache
def _item_level(mean: float, penalty: float) -> int:
    @cache
    def gain(level: int) -> float:
        item = LostSales(mean=mean, penalty=penalty)
        model = model_of(item, lambda state: (level - state.sum(1, keepdims=True)).clip(0, 15))
        return solve(model, "gain").gain

    level = int(2 * mean)
    while gain(level + 1) > gain(level):  # the cost is convex in the level
        level += 1
    return level


class Fleet(Problem):
    """Parts that wear and share the cost of a visit. A row is a part's wear and its kind."""

    steps = 1_000

    def __init__(self, count: int = 12) -> None:
        kinds = np.arange(count) % 2
        super().__init__(floats(count, 2), MultiBinary(count), np.outer(kinds, [0, 1]))
        self.draw_count, self.copies = count, _ROW_STEPS // (self.steps * count)
        self.limits = np.where(kinds, 2 if count <= 12 else 3, 3)

    @staticmethod
    @compiled
    def move(state, replace, draws):
        cost = 25.0 * replace.any() + 5 * replace.sum()
        for part in range(len(replace)):
            wear = poisson(0.6 if state[2 * part + 1] else 0.3, draws[part])
            state[2 * part] = min(wear + (0 if replace[part] else state[2 * part]), 6)
            cost += 40 * (state[2 * part] == 6)
        return cost

    @cached_property
    def best(self) -> float:
        return {12: 16.54, 40: 42.03}.get(len(self.limits)) or self.cost(self.rule).mean

    def rule(self, observation):
        wear = observation[..., 0]
        return ((wear.max(-1, keepdims=True) >= 5) & (wear >= self.limits)).astype(np.int8)


_STOCKS = (0, 2, 6, 9, 11)  # where each stage's numbers begin, given leads of 2, 4, 3 and 2


class SerialChain(Problem):
    """Clark and Scarf (1960). From the supplier down, each stage shows its stock and pipeline."""

    best, draw_count = 9.277, 2  # the rule, within 0.005
    copies, steps = 1_000, 1_500

    def __init__(self) -> None:
        super().__init__(floats(11), Box(0, 20, (4,)), 5.0)

    @staticmethod
    @compiled
    def move(state, orders, draws):
        cost, taken = 0.0, max(5 + 2 * normal(draws[0], draws[1]), 0)
        for stage in range(3, -1, -1):  # from the store up, as each takes from the one above
            first, last = _STOCKS[stage], _STOCKS[stage + 1] - 1
            left = state[first] - taken
            cost += (0.1, 0.2, 0.5, 1.0)[stage] * left if left > 0 else -9 * left
            taken = min(max(orders[stage], 0), 20)
            if stage:
                taken = min(taken, state[_STOCKS[stage - 1]])
            for place in range(first, last):
                state[place] = state[place + 1]
            state[first] += left
            state[last] = taken
        return cost

    def rule(self, observation):
        echelons = observation[..., ::-1].cumsum(-1)[..., ::-1][..., _STOCKS[:4]]
        return (np.float32([73, 62, 38, 21]) - echelons).clip(0, 20)


_N_EVENTS = np.cumsum([1.235, 0.38, 1, 0.5, 1]) / 4.115  # two arrivals, then three services


class NModel(SmallProblem):
    """Harrison (1998), as in Dai and Gluzman (2022). Action 0 has server 2 prefer class 1."""

    best, most, breaks = 46.165, (220, 550), (_N_EVENTS[:-1],)

    def __init__(self) -> None:
        super().__init__(floats(2), Discrete(2))

    @staticmethod
    @compiled
    def move(jobs, action, draws):
        cost, event = 3 * jobs[0] + jobs[1], np.searchsorted(_N_EVENTS[:-1], draws[0])
        helps = jobs[0] > 1 and (action[0] == 0 or jobs[1] == 0)
        if event < 2:
            jobs[event] += 1
        elif (event == 2 and jobs[0] > 0) or (event == 3 and helps):
            jobs[0] -= 1
        elif event == 4 and jobs[1] > 0 and not helps:
            jobs[1] -= 1
        return cost

    def rule(self, observation):
        return (observation[..., 0] <= 11).astype(int)


class Reentrant(Problem):
    """The extended six-class network (Bertsimas and others; Dai and Gluzman 2022).

    Each station names which of its three classes it prefers. The rule is a fixed priority.
    """

    copies = 128

    def __init__(self, stations: int = 2) -> None:
        super().__init__(floats(3 * stations), MultiDiscrete([3] * stations))
        rates = np.append([9 / 140] * 2, 1 / np.resize([8, 2, 4, 6, 7, 1], 3 * stations))
        self.parameters = (rates.cumsum()[:-1] / rates.sum(),)
        self.steps = 1_000_000 if stations <= 2 else 400_000
        self.ranks = np.resize([[1, 3, 2], [1, 2, 3]], (stations, 3))

    @staticmethod
    @compiled
    def move(jobs, preferred, draws, breaks):
        cost = jobs.sum()
        _network_event(jobs, preferred, draws[0], breaks)
        return cost

    @cached_property
    def best(self) -> float:
        return {2: 13.86, 4: 29.37}.get(len(self.ranks)) or self.cost(self.rule).mean

    def rule(self, observation):
        waiting = observation.reshape(*observation.shape[:-1], -1, 3) > 0
        return (waiting * self.ranks).argmax(-1)

    def cost(self, policy: Policy, effort: float = 1.0, seed: int = 0) -> Cost:
        """It mixes slowly, so effort lengthens the rollouts. The policy must be deterministic.

        Each copy runs until it meets a state whose action is not in a cache.
        """
        steps, random = round(effort * self.steps), np.random.default_rng(seed)
        jobs, totals = np.tile(self.start, (self.copies, 1)), np.zeros(self.copies)
        clocks = np.full(self.copies, -steps // 8)  # the steps before 0 warm up
        streams, weights = (
            random.integers(2**64, size=size, dtype=np.uint64) for size in (self.copies, self.shown)
        )
        cached = np.zeros(2**22, np.uint64), np.zeros((2**22, len(self.ranks)), np.int8)
        while clocks.min() < steps:
            copies = jobs, self.ask(policy, jobs), clocks, totals, streams
            _run_while_cached(*copies, *cached, weights, *self.parameters, steps)
        return mean_of(totals / steps, {})


@compiled
def _network_event(jobs, preferred, uniform, breaks):
    """Whether it changed anything."""
    kind = -2
    for edge in breaks:
        kind += uniform > edge
    if kind < 0:
        jobs[2 * (kind + 2)] += 1
        return True
    if jobs[kind] == 0:
        return False
    station, turn = kind // 3, int(preferred[kind // 3])
    while jobs[3 * station + turn] == 0:
        turn = (turn + 1) % 3
    if 3 * station + turn != kind:
        return False
    jobs[kind] -= 1
    if kind + 3 <= len(jobs):
        jobs[kind + 3 if kind + 3 < len(jobs) else 1] += 1
    return True


@compiled
def _run_while_cached(states, asked, clocks, totals, streams, keys, actions, weights, breaks, end):
    for copy in range(len(states)):
        jobs, clock = states[copy], clocks[copy]
        key, slot, count = _look_up(jobs, weights, len(keys))
        keys[slot], actions[slot] = key, asked[copy]
        preferred = actions[slot].copy()
        while clock < end:
            totals[copy] += count * (clock >= 0)
            clock += 1
            if _network_event(jobs, preferred, _uniform(streams[copy], clock), breaks):
                key, slot, count = _look_up(jobs, weights, len(keys))
                if keys[slot] != key:
                    break
                for station in range(len(preferred)):
                    preferred[station] = actions[slot, station]
        clocks[copy] = clock


@compiled
def _look_up(jobs, weights, slots):
    """A state's hash, its place in the cache, and its number of jobs."""
    key, count = np.uint64(1), 0.0
    for kind in range(len(jobs)):
        key += np.uint64(jobs[kind]) * weights[kind]
        count += jobs[kind]
    return key, np.int64(key >> np.uint64(32)) & (slots - 1), count


@compiled
def _uniform(stream, step):
    """SplitMix64 (Steele and others 2014). A step's draw does not depend on when a copy paused."""
    bits = stream + np.uint64(step) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits >> np.uint64(11)) / 2.0**53


class CallCentre(SmallProblem):
    """Two kinds of impatient caller. An action puts agents on each kind, at a wage.

    Unlike in the networks above, the rates of its events change smoothly with state and action.
    """

    most = 30, 30

    def __init__(self) -> None:
        super().__init__(floats(2), MultiDiscrete([9, 9]))

    @staticmethod
    @compiled
    def move(calls, agents, draws):
        served, event = np.minimum(calls, agents), 32 * draws[0]
        cost = 2.5 * agents.sum() + 0.1 * agents.sum() ** 2 + 3 * calls[0] + 2 * calls[1]
        rates = np.concatenate((np.array([4.0, 3.0]), served + 0.15 * (calls - served)))
        kind = np.searchsorted(rates.cumsum(), event)
        if kind < 4:
            calls[kind % 2] = min(calls[kind % 2] + 1 - 2 * (kind // 2), 30)
        return cost

    def breaks_at(self, states, actions):
        served = np.minimum(states, actions)
        rates = np.c_[np.tile([4.0, 3.0], (len(states), 1)), served + 0.15 * (states - served)]
        return (rates.cumsum(1) / 32,)

    @cached_property
    def best(self) -> float:
        every = np.tile(grid([9, 9]), (len(self.states()), 1, 1))
        return -solve(self.models(every)[0], "gain").gain

    def rule(self, observation):
        return observation.clip(0, 8).astype(int)


class ServiceShop(SmallProblem):
    """Lost sales with no penalty. `best` is the least cost of losing at most `limit` a period.

    The rule is the lowest base stock that keeps to the limit.
    """

    best, price, limit, measures = 3.8501, 8.28, 0.25, ("lost", "asked")
    most, breaks = (100, 15), (poisson_breaks(5),)

    def __init__(self) -> None:
        super().__init__(floats(2), Discrete(16))

    @staticmethod
    @compiled
    def move(state, order, draws):
        asked = poisson(5.0, draws[0])
        left, lost = max(state[0] - asked, 0), max(asked - state[0], 0)
        state[0], state[1], state[2], state[3] = left + state[1], order[0], lost, asked
        return left

    def rule(self, observation):
        return (19 - observation.sum(-1)).clip(0, 15).astype(int)


class DualSourcing(SmallProblem):
    """Veeraraghavan and Scheller-Wolf (2008), with lead 3 and a premium of 10.

    An action is the slow order and the instant one. The rule is their dual index.
    """

    best, least, most, breaks = 20.3411, (-10, 0, 0), (30, 5, 5), (np.arange(1, 5) / 5,)
    levels = 9, 4

    def __init__(self) -> None:
        super().__init__(floats(3), MultiDiscrete([6, 6]))

    @staticmethod
    @compiled
    def move(state, orders, draws):
        left = state[0] + orders[1] - int(5 * draws[0])
        state[0], state[1], state[2] = min(max(left + state[1], -10), 30), state[2], orders[0]
        return 10 * orders[1] + (5 * left if left > 0 else -495 * left)

    def rule(self, observation):
        instant = (self.levels[1] - observation[..., 0]).clip(0, 5)
        slow = (self.levels[0] - observation.sum(-1) - instant).clip(0, 5)
        return np.stack([slow, instant], -1).astype(int)


class Dispatch(Problem):
    """Each arriving job joins one of many unequal servers, at a load of 0.8.

    A row is a server's jobs and its rate. A step costs the jobs that the next arrival finds. The
    rule picks the least (jobs + offset) / rate ** power, with numbers tuned for 30 servers.
    """

    offset, power = 0.4, 0.8
    steps = 5_000

    def __init__(self, servers: int = 30) -> None:
        rates = np.random.default_rng(0).permutation(np.geomspace(0.25, 2.5, servers))
        super().__init__(floats(servers, 2), Discrete(servers), np.outer(rates, [0, 1]))
        self.parameters, self.draw_count = (0.8 * rates.sum(),), servers + 1
        self.copies = 3 * _ROW_STEPS // (self.steps * servers)

    @staticmethod
    @compiled
    def move(state, server, draws, arrivals):
        state[2 * int(server[0])] += 1
        cost, wait = 0.0, -math.log(1 - draws[-1]) / arrivals
        for row in range(0, len(state), 2):
            state[row] = max(state[row] - poisson(state[row + 1] * wait, draws[row // 2]), 0)
            cost += state[row]
        return cost

    @cached_property
    def best(self) -> float:
        return self.cost(self.rule).mean

    def rule(self, observation):
        return ((observation[..., 0] + self.offset) / observation[..., 1] ** self.power).argmin(-1)


class Scheduling(Problem):
    """One server and several classes. It idles if it is sent to an empty one.

    The c-mu rule is optimal: serve the waiting class with the largest cost times rate.
    """

    copies, steps = 200, 20_000

    def __init__(self, classes: int, load: float, seed: int) -> None:
        random = np.random.default_rng(seed)
        super().__init__(floats(classes), Discrete(classes))
        self.rates, self.costs = random.uniform([0.5, 1], [2, 4], (classes, 2)).T.copy()
        self.arrivals = load * self.rates * random.dirichlet([4] * classes)
        events = self.arrivals.sum() + self.rates.max()
        self.parameters = self.arrivals.cumsum() / events, self.rates / events, self.costs

    @staticmethod
    @compiled
    def move(jobs, served, draws, breaks, chances, costs):
        cost, chosen = (costs * jobs).sum(), int(served[0])
        if draws[0] < breaks[-1]:
            jobs[np.searchsorted(breaks, draws[0])] += 1
        elif draws[0] < breaks[-1] + chances[chosen]:
            jobs[chosen] = max(jobs[chosen] - 1, 0)
        return cost

    def rule(self, observation):
        return ((observation > 0) * self.costs * self.rates).argmax(-1)
