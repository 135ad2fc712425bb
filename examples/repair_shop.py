"""A repair shop in SimPy, from the model to the saving over its rule.

    python examples/repair_shop.py
    nbwpg train --env examples/repair_shop.py:shop --baseline examples/repair_shop.py:dearest_first

Two technicians look after three kinds of machine. Whenever one is free and machines are waiting,
the foreman picks the kind to repair next. A machine costs money for every hour that it is down.
"""

import simpy
from gymnasium.spaces import Dict, Discrete

from nbwpg_torch import from_simulation, train

KINDS = ("presses", "lathes", "drills")
MACHINES = (3, 4, 6)
HOURS_RUNNING = (20, 12, 6)  # between failures, on average
HOURS_REPAIRING = (9, 3, 1)
COST_AN_HOUR = (100, 80, 70)
TECHNICIANS = 2

OBSERVATIONS = Dict(
    {f"{kind} waiting": Discrete(count + 1) for kind, count in zip(KINDS, MACHINES, strict=True)}
    | {f"{kind} in repair": Discrete(TECHNICIANS) for kind in KINDS}
)
ACTIONS = Discrete(len(KINDS))


def shop(decide, random):
    clock = simpy.Environment()
    queues, in_repair = [[] for _ in KINDS], [0] * len(KINDS)
    jobs = simpy.Container(clock)
    cost = hours_down = last = 0.0

    def accrue():
        nonlocal cost, hours_down, last
        down = [len(queue) + busy for queue, busy in zip(queues, in_repair, strict=True)]
        cost += (clock.now - last) * sum(n * c for n, c in zip(down, COST_AN_HOUR, strict=True))
        hours_down, last = hours_down + (clock.now - last) * sum(down), clock.now

    def machine(kind):
        while True:
            yield clock.timeout(random.exponential(HOURS_RUNNING[kind]))
            accrue()
            queues[kind].append(repaired := clock.event())
            jobs.put(1)
            yield repaired

    def technician():
        while True:
            yield jobs.get(1)
            accrue()
            seen = {f"{name} waiting": len(queues[k]) for k, name in enumerate(KINDS)}
            seen |= {f"{name} in repair": in_repair[k] for k, name in enumerate(KINDS)}
            kind = decide(
                seen,
                now=clock.now,
                total_cost=cost,
                totals={"down": hours_down},
                mask=[bool(queue) for queue in queues],
            )
            repaired = queues[kind].pop(0)
            in_repair[kind] += 1
            yield clock.timeout(random.exponential(HOURS_REPAIRING[kind]))
            accrue()
            in_repair[kind] -= 1
            repaired.succeed()

    for kind, count in enumerate(MACHINES):
        for _ in range(count):
            clock.process(machine(kind))
    for _ in range(TECHNICIANS):
        clock.process(technician())
    clock.run()


def dearest_first(observation):
    """Today's rule: repair the kind that costs most for each hour that it is down."""
    return next(k for k, kind in enumerate(KINDS) if observation[f"{kind} waiting"])


if __name__ == "__main__":
    env = from_simulation(shop, OBSERVATIONS, ACTIONS)
    summary = train(
        env, baseline=dearest_first, measures=["down"], action_names=KINDS, steps=300_000
    ).summary
    rule, saving = summary["baseline"], summary["baseline"]["difference"]
    low, high = saving["interval"]["gain"]
    print(f"The rule costs {-rule['gain']:.0f} an hour.")
    print(f"The policy saves {saving['gain']:.0f} of that ({low:.0f} to {high:.0f}).")
    print(f"On average, {summary['measures']['down']['estimate']:.1f} machines are down.")
