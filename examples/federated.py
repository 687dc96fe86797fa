"""A federated forecaster: edgeflock forecast city --forecaster examples/federated.py:Federated

Every site fits the same linear model, which says how an item's requests follow from its decayed
means over four spans. Sites then average their weights with their neighbours', as in FedAvg
(McMahan et al. 2017) without a server. No site tells another what was requested.
"""

import numpy as np

from edgeflock import Demand, Floats, Forecaster, Ints, Message, Neighbourhood, RequestLog

DECAYS = (0.0, 0.5, 0.8, 0.95)


class Weights(Message):
    values: Floats
    samples: int


class Federated(Forecaster):
    def __init__(self, rate: float = 0.3) -> None:
        self.rate = rate
        self.weights = np.full(len(DECAYS), 1 / len(DECAYS))
        self.items, self.features = np.zeros(0, int), np.zeros((0, len(DECAYS)))

    def partners(self, neighbourhood: Neighbourhood) -> Ints:
        return neighbourhood.linked()

    def share(self, log: RequestLog) -> Weights | None:
        """Learns from the slot that has just ended, and sends the result."""
        if not len(self.items):
            return None
        # A ridge towards the present weights keeps the step small where the data says little.
        gram = self.features.T @ self.features
        error = counts(log.last, self.items) - self.features @ self.weights
        ridge = 0.01 * np.trace(gram) * np.eye(len(DECAYS))
        self.weights += self.rate * np.linalg.solve(gram + ridge, self.features.T @ error)
        return Weights(self.weights, len(self.items))

    def predict(
        self, log: RequestLog, pooled: dict[int, Weights], neighbourhood: Neighbourhood
    ) -> Demand:
        if pooled:
            models = [Weights(self.weights, len(self.items)), *pooled.values()]
            samples = [model.samples for model in models]
            self.weights = np.average([model.values for model in models], 0, samples)
        means = [log.demand(decay) for decay in DECAYS]
        known = means[-1]
        self.items, total = known.by_item()
        self.features = np.column_stack([counts(mean, self.items) for mean in means])
        # An item's requests are spread over the zones as they have been.
        growth = np.maximum(self.features @ self.weights, 0) / total
        count = known.count * growth[self.items.searchsorted(known.item)]
        return Demand.of(known.zone, known.item, count)


def counts(demand: Demand, items: Ints) -> Floats:
    """The requests for each of the sorted `items`."""
    demand = demand.where(np.isin(demand.item, items))
    return np.bincount(items.searchsorted(demand.item), demand.count, len(items))
