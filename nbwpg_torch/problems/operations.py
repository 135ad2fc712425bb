"""The built-in operations problems, by name."""

from nbwpg_torch.problems.dynamics import Operations
from nbwpg_torch.problems.inventory import DualSourcing, Items, LostSales
from nbwpg_torch.problems.maintenance import Fleet
from nbwpg_torch.problems.queueing import CrissCross, NModel, Reentrant

OPERATIONS: dict[str, tuple[type[Operations], str]] = {
    "lost-sales": (LostSales, "inventory with a lead time"),
    "criss-cross": (CrissCross, "scheduling in a queueing network"),
    "dual-sourcing": (DualSourcing, "inventory with two suppliers and a rare, dear shortage"),
    "items": (Items, "lost sales for many items at once"),
    "fleet": (Fleet, "maintenance of many parts that share a visit"),
    "n-model": (NModel, "two queues and a shared server, in heavy traffic"),
    "reentrant": (Reentrant, "scheduling in a line that jobs pass twice"),
}
