"""From format 2 to format 3."""

from typing import Any

import torch

from nbwpg_torch.actor_critic.step import damping


def upgrade(stored: dict[str, Any], summary: dict[str, Any] | None) -> None:
    trainer = stored["trainer"]
    stored["interface"] |= {"mask_optional": False, "mask_warnings": [None, None], "known": None}
    sampler, critic = trainer["sampler"], trainer["critic"]
    trainer |= {"regimes": [], "history": [], "first_theta": None, "measurements": []}
    if stored["identity"]["preset"] == "default":
        zero = torch.zeros(1, dtype=torch.float64)
        trainer["optimiser"] |= {"damping": zero + damping.LEAST, "shortfall": zero}
        if summary:  # its figures stay until the policy is measured anew
            record: dict[str, Any] = {
                "method": "critic",
                "doubt": "unmeasured",
                "steps": 0,
                "length": 0,
                "offered": 0,
            }
            record |= dict.fromkeys(("culprit", "clock")) | {"episodic": False, "never_left": False}
            trainer["measurements"] = [record | {k: summary[k] for k in ("estimate", "interval")}]
    if episodes := sampler.get("episodes"):
        episodes["limit"] = 0
        sampler |= {"replays": False, "has_calendar": False, "was_cut": True}
    if "ignores_seed" in sampler and "position" not in sampler:  # the compiled simulator has one
        position = {name: sampler.pop(name, None) for name in ("starts", "age", "turn")}
        envs = sampler.pop("fleet", None)
        sampler["position"] = position | {"envs": envs} if envs else None
    if network := critic.get("network"):
        network["extremes"] = [0.0, 0.0]
        critic["table"] = critic.pop("census")
        evidence = ("correlation", "exploring")
        network["regimes"] = {name: network.pop(name) for name in evidence}
