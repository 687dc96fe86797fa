"""Steps a run slot by slot, with a bandit that learns how loyal sites should be to their items."""

import numpy as np
from my_policy import MyPolicy

import edgeflock

arms = [MyPolicy(loyalty) for loyalty in (1, 2, 8)]
rewards: list[list[float]] = [[] for _ in arms]
random = np.random.default_rng(0)

with edgeflock.Episode("city") as episode:
    while view := episode.view:
        means = [np.mean(revenues) if revenues else np.inf for revenues in rewards]
        arm = random.integers(len(arms)) if random.random() < 0.2 else np.argmax(means)
        measures = episode.step(arms[arm].place(view))
        # The first slots start from empty caches, and would count against whichever arm had them.
        if view.slot > 1:
            rewards[arm].append(measures["revenue"])

for policy, revenues in zip(arms, rewards, strict=True):
    print(f"loyalty {policy.loyalty}: {len(revenues)} slots, mean revenue {np.mean(revenues):.2f}")
