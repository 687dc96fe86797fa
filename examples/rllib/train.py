"""Trains one model for all of `city`'s sites with RLlib's PPO, and writes its weights.

    pip install '.[rl]' 'ray[rllib]' torch
    python examples/rllib/train.py [ITERATIONS]

The model scores each candidate alone, with the same few weights, so it need not learn anew for
each row what a feature means. trained.py runs the result as an ordinary policy.
"""

import json
import sys
from pathlib import Path

# This keeps Ray to loopback and turns its reports off, and so must come before Ray's own import.
from edgeflock.runtime.cluster import local_cluster

# isort: split
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune.registry import register_env
from torch import nn

import edgeflock
import edgeflock.rl

CANDIDATES, HIDDEN = 16, 16


class RowByRow(TorchRLModule, ValueFunctionAPI):
    def setup(self):
        features = len(edgeflock.rl.FEATURES)
        self.priority = nn.Sequential(nn.Linear(features, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 1))
        self.value = nn.Sequential(nn.Linear(features, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 1))
        self.log_spread = nn.Parameter(torch.tensor(-1.0))

    def _forward(self, batch, **_):
        mean = self.priority(batch[Columns.OBS]).squeeze(-1)
        return {Columns.ACTION_DIST_INPUTS: torch.cat((mean, self.log_spread.expand_as(mean)), -1)}

    def compute_values(self, batch, embeddings=None):
        return self.value(batch[Columns.OBS]).mean((-2, -1))


def environment(_):
    # Signing users in changes no score here, and takes time in every episode.
    scenario = edgeflock.load("city", ["run.authenticate=false"])
    return ParallelPettingZooEnv(edgeflock.rl.parallel_env(scenario, candidates=CANDIDATES))


def train(iterations):
    register_env("edgeflock", environment)
    config = (
        PPOConfig()
        .environment("edgeflock", normalize_actions=False)
        .env_runners(num_env_runners=1, batch_mode="complete_episodes", sample_timeout_s=None)
        .multi_agent(policies={"site"}, policy_mapping_fn=lambda *_, **__: "site")
        .rl_module(rl_module_spec=RLModuleSpec(module_class=RowByRow))
        .training(
            train_batch_size_per_learner=192,
            minibatch_size=192,
            num_epochs=4,
            lr=5e-3,
            gamma=0.7,
            lambda_=0.7,
            use_kl_loss=False,
        )
        .debugging(seed=0, log_level="ERROR")
    )
    algorithm = config.build_algo()
    for iteration in range(iterations):
        revenue = algorithm.train()["env_runners"]["episode_return_mean"]
        print(f"iteration {iteration}: revenue {revenue:.1f}", flush=True)
    layers = algorithm.learner_group.get_weights()["site"]
    weights = {name: value.tolist() for name, value in layers.items() if "priority" in name}
    Path(__file__).with_name("weights.json").write_text(json.dumps(weights) + "\n")
    algorithm.stop()


if __name__ == "__main__":
    torch.set_num_threads(1)
    with local_cluster():
        train(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
