"""The model that train.py wrote, as a policy. It needs neither RLlib nor torch.

edgeflock run city --policy examples/rllib/trained.py:Trained --policy flock --seed 101
"""

import json
from pathlib import Path

import numpy as np

from edgeflock.rl import LearnedSitePolicy


class Trained(LearnedSitePolicy):
    """PPO learns to act with noise. By default `spread` is what its training begins with."""

    candidates = 16

    def __init__(self, spread: float = 0.37) -> None:
        self.spread = spread
        weights = json.loads(Path(__file__).with_name("weights.json").read_text())
        self.layers = [
            (np.array(weights[f"priority.{n}.weight"]), np.array(weights[f"priority.{n}.bias"]))
            for n in (0, 2)
        ]

    def act(self, observation, site):
        (first, first_bias), (second, second_bias) = self.layers
        mean = np.tanh(observation @ first.T + first_bias) @ second.T + second_bias
        return site.random.normal(mean[:, 0], self.spread)
