"""Families of operations problems. Each makes an instance, with drawn parameters, from a seed.

The trainer's defaults may be chosen on the tuning half, and never on the held-out half. Each half
has two families of inventory, two of queueing, and one each of maintenance, pricing and storage.
"""

from benchmarks.problems.families import inventory, maintenance, pricing, queueing, storage

HALVES = {
    "tuning": {
        "perishable": inventory.Perishable,
        "joint-replenishment": inventory.JointReplenishment,
        "admission": queueing.Admission,
        "polling": queueing.Polling,
        "spares": maintenance.Spares,
        "queue-pricing": pricing.QueuePricing,
        "battery": storage.Battery,
    },
    "held-out": {
        "fixed-cost": inventory.FixedCost,
        "warehouse": inventory.Warehouse,
        "routing": queueing.Routing,
        "service-rate": queueing.ServiceRate,
        "components": maintenance.Components,
        "rental": pricing.Rental,
        "reservoir": storage.Reservoir,
    },
}
FAMILIES = HALVES["tuning"] | HALVES["held-out"]
