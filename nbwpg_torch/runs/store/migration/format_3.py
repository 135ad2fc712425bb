"""From format 3, which kept everything under `trainer`, to format 4."""

from typing import Any

import torch

from nbwpg_torch.actor_critic.critics.table.counts import Counts, Sample
from nbwpg_torch.actor_critic.critics.table.critic import visits_under
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.envs.collection.endings import Episodes
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.evaluation import warnings
from nbwpg_torch.evaluation.estimators.settling import Doubt
from nbwpg_torch.stateful import to_plain

Stored = dict[str, Any]


def upgraded(stored: Stored, record: Stored) -> Stored:
    trainer, interface = stored["trainer"], stored["interface"]
    _fill_in(trainer)
    traits = _traits(trainer["sampler"], interface, record.get("has_luck", False))
    learner = {
        name: trainer[name] for name in ("iteration", "theta", "optimiser", "prices", "average")
    }
    learner |= {"sampler": _sampler(trainer["sampler"]), "critic": _critic(trainer, traits)}
    # No plan was stored. One for another budget makes the run find its place in today's.
    learner["plan"] = to_plain(Plan(0, 0))
    kept, first, records = trainer["kept"], trainer["first_theta"], trainer["measurements"]
    candidate = {"theta": kept["theta"], "buffers": kept["buffers"]}
    learner["first"] = {"theta": trainer["theta"] if first is None else first, "buffers": []}
    if kept["is_start"]:
        learner["first"] = candidate
    run = {
        "ledger": {"spent": {"learn": trainer["env_steps"]} if trainer["env_steps"] else {}},
        "learner": learner,
        "candidates": {}
        if kept["theta"] is None
        else {"clone" if kept["is_start"] else "feasible": candidate},
        "favourite": "clone" if records and records[0].get("is_start") else "learned",
        "results": list(map(_comparison, records)),
        "offered": records[0]["offered"] if records else 0,
        "preview": trainer["pilot"],
        "draws": False,
        "peak": [],
        **{name: trainer[name] for name in ("module", "regimes", "history")},
    }
    survey = trainer["survey"]  # it had no masks, which nothing reads
    return stored | {
        "run": run,
        "interface": interface | {"draws": False},
        "traits": to_plain(traits),
        "visited": _visited(trainer, stored["likeliest"]),
        "survey": [survey[0], torch.ones(len(survey[0]), 0), *survey[1:]] if survey else None,
    }


def _fill_in(trainer: Stored) -> None:
    """The state of a run from before there were rules, measures, limits or shared seeds."""
    trainer.setdefault("survey", [])
    if network := trainer["critic"].get("network"):
        network.setdefault("events", None)
        network["features"].setdefault(
            "quadratic", dict.fromkeys(("centre", "scale"), torch.zeros(0))
        )
    if "prices" in trainer:
        return
    trainer |= {"prices": Prices((), ()).state_dict(), "pilot": {}}
    trainer["kept"] = {"theta": None, "buffers": [], "is_start": False}
    trainer["average"] = {"theta": None, "count": 0}
    trainer["sampler"] |= {"moments": 0, "twins": 1}
    critic = trainer["critic"]
    for table in (critic, critic.get("table") or {}):
        table |= {"measures": []} if "counts" in table else {}
    if network:
        network |= {"left": 1.0, "leash": 0}
        if window := network["window"]:
            count = len(window[0])
            window += [torch.zeros(count, 0, dtype=torch.float64), torch.arange(-count, 0)]
    for record in trainer["measurements"]:
        record["measures"] = {}


def _traits(sampler: Stored, interface: Stored, is_random: bool) -> Traits:
    doubt, lookalike = interface["mask_warnings"]
    traits = Traits(
        is_random, mask_doubt=doubt, mask_lookalike=None if interface["masked"] else lookalike
    )
    if old := sampler.get("episodes"):
        counts = old["terminated"], old["truncated"], old["dead_ends"]
        (shortest, longest), rewards = old["lengths"], old["rewards"]
        flags: Any = {name: sampler[name] for name in ("ignores_seed", "replays", "has_calendar")}
        episodes = Episodes(*counts, shortest, int(longest), old["limit"], 0, *rewards)
        traits = traits._replace(episodes=episodes, **flags)
    if known := interface["known"]:
        traits = traits._replace(longest_episode=known[0], latest_ending=known[4])
    return traits


def _sampler(sampler: Stored) -> Stored:
    if torch.is_tensor(random := sampler["random"]):  # the compiled simulator once had one stream
        return sampler | {"random": random.reshape(len(random), -1)}
    return sampler | {"group_size": sampler["twins"]}


def _critic(trainer: Stored, traits: Traits) -> Stored:
    """The network critic used to ask the collector how its steps were sampled."""
    critic, sampler = trainer["critic"], trainer["sampler"]
    if network := critic.get("network"):
        starts = sampler["position"]["starts"] if sampler["position"] else torch.zeros(0, 0)
        if network["window"] and not sampler["position"]:
            observations, age = network["window"][0], network["window"][7]
            starts = observations[age == age.min()]
        network |= {
            "starts": starts,
            "group_size": sampler["twins"],
            "length_cap": network["leash"],
        }
        network["has_calendar"] = traits.has_calendar
    return critic


def _visited(trainer: Stored, likeliest: Any) -> list[torch.Tensor] | None:
    critic = trainer["critic"]
    if "network" in critic and not critic["counting"]:
        window = critic["network"]["window"]
        return [*window[:2], torch.ones(len(window[0]), dtype=torch.float64)] if window else None
    table = critic.get("table") or critic
    if "counts" not in table or not len(table["counts"]["edges"]):
        return None
    _, states, actions = table["explorer"]["stakes"].shape
    (counts := Counts(1, states - 1, actions)).load_state_dict(table["counts"])
    taken = Sample(counts).visits[0, :-1].argmax(-1)
    if likeliest is not None and len(likeliest) == len(taken):
        taken = likeliest[:, 0].numpy()
    share = torch.from_numpy(visits_under(counts, taken))
    if "observations" in table:
        return [table["observations"], table["available"][0], share]
    return [torch.arange(states - 1), torch.ones(states - 1, actions, dtype=torch.bool), share]


def _comparison(record: Stored) -> Stored:
    """The names of inputs were not stored with it, so its warnings give their places."""
    doubt, culprit, clock = record["doubt"], record["culprit"], record["clock"]
    details = record["steps"], record["length"], f"observation[{culprit}]"
    messages = [warnings.about_the_doubt(Doubt(doubt), *details)] if doubt else []
    if record["never_left"]:
        messages.append(warnings.NEVER_LEFT)
    elif clock is not None:
        messages.append(warnings.about_a_clock(f"observation[{clock}]"))
    keys = "interval", "measures", "method", "steps", "episodic", "doubt"
    policy = record["estimate"] | {key: record[key] for key in keys} | {"warnings": messages}
    if not (rule := record.get("baseline")):
        return {"measurements": {"policy": policy}, "differences": {}}
    baseline = policy | {key: rule[key] for key in ("gain", "bias", "interval", "measures")}
    baseline |= {"episodic": rule["unit"] == "episode", "doubt": None, "warnings": []}
    if rule["doubt"]:
        baseline |= {"doubt": rule["doubt"]["cause"], "warnings": [rule["doubt"]["message"]]}
    apart = {"measures": {}, "verdict": rule["verdict"]} | rule["difference"]
    return {
        "measurements": {"baseline": baseline, "policy": policy},
        "differences": {"policy": apart},
    }
