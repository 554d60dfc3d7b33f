"""BenchMARL's MAPPO on grant-free access. docs/how-to/libraries.md says how to install it."""

import tempfile

import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from tensordict import TensorDict
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type

import nomagym
import nomagym_agents
import nomagym_evaluate

DEVICES, TONES = 12, 3
SCENARIO = nomagym.load_scenario("grant-free", devices=DEVICES, tones=TONES)


class GrantFree(PettingZooClass):
    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        def make():
            # The prefix names the agents' group, and TorchRL reserves "device" for itself.
            game = nomagym.grant_free.parallel_env(SCENARIO, mask_in="info", agent_prefix="ue")
            return PettingZooWrapper(game, categorical_actions=True, use_mask=True, seed=seed)

        return make

    def supports_discrete_actions(self):
        return True

    def max_steps(self, env):
        return SCENARIO.ttis


@torch.no_grad()
def policy(observations, masks):
    columns = {"observation": observations, "action_mask": masks}
    group = TensorDict(columns, [len(masks)]).reshape(-1, DEVICES)
    with set_exploration_type(ExplorationType.RANDOM):
        decided = experiment.policy(TensorDict({"ue": group}, [len(group)]))
    return decided["ue", "action"].flatten().numpy()


def report(name):
    agent = nomagym_agents.from_policy(policy, env_id="grant-free")
    results = nomagym_evaluate.evaluate({name: agent}, SCENARIO, references=False)
    print(f"{name}: mean reward {results.agents[name]['reward'].mean:.2f}")


torch.set_num_threads(1)
config = ExperimentConfig.get_from_yaml()
config.loggers, config.create_json = [], False  # by default it logs to Weights & Biases
config.evaluation = config.render = False
config.gamma, config.lr, config.max_n_frames = 0.8, 3e-3, 8000
config.on_policy_n_envs_per_worker = 1  # BenchMARL would give several the same seed
config.on_policy_collected_frames_per_batch = 400
config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 100, 4
algorithm, model = MappoConfig.get_from_yaml(), MlpConfig.get_from_yaml()
algorithm.lmbda, model.num_cells = 0.5, [64, 64]

with tempfile.TemporaryDirectory() as config.save_folder:
    experiment = Experiment(GrantFree("grant_free", {}), algorithm, model, seed=0, config=config)
    report("untrained")
    experiment.run()
    report("trained")
