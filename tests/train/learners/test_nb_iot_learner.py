"""PPO on NB-IoT's menu."""

import numpy as np
import pytest
import torch

from nomagym import InputError, load_scenario
from nomagym_agents.weights import read_tensors
from nomagym_train import load_recipe, train
from nomagym_train.learners.nb_iot.episodes import TrainingEpisodes
from nomagym_train.learners.nb_iot.ppo import MenuPPO, Rollout

SHORT = load_scenario("nb-iot", ttis=400)
SMALL = {"envs": 8, "rollout_steps": 32, "batch_size": 128, "validation_episodes": 1, "ranges": []}


def test_charges_are_what_is_neither_earned_nor_still_queued():
    scenario, charged = SHORT.replace(mmtc_deadline_ttis=100), 0
    part = TrainingEpisodes(scenario, [0], load_recipe("ppo-nb-iot"))
    while part.carriers.now[0] < 350:
        charged += part.step(part.advice())[0, 0]
    ledgers = [part.carriers.ledger(0, kind) for kind in (True, False)]
    served = sum(one.arrived_bits - one.queued_bits for one in ledgers) / 180
    assert charged > 0 and part.carriers.totals()[0][0] == pytest.approx(served - charged)


def test_advantages_are_discounted_by_the_subframe():
    recipe = load_recipe("ppo-nb-iot", **SMALL, tti_gamma=0.5, gae_lambda=1)
    charges, subframes = torch.tensor([[0.0, 0, 20, 20], [0, 2, 1, np.inf]])[..., None]
    played = Rollout(
        None, None, torch.zeros(5, 1), None, None, charges, subframes, torch.zeros(4, 1, 6)
    )
    assert MenuPPO(recipe, SHORT, 0)._advantages(played)[:, 0].tolist() == [-0.25, -0.25, -1, 0]


@pytest.mark.longer
def test_a_resumed_run_on_ranges_equals_an_unbroken_one(tmp_path):
    varied = {"ranges": {"max_cluster_size": [1, 3]}, "draws": 2, "imitation_share": 0.3}
    recipe = load_recipe("ppo-nb-iot", **SMALL | varied, steps=1024)
    train(tmp_path / "whole", recipe, SHORT)

    def interrupt(steps, history):
        if len(history) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "cut", recipe, SHORT, progress=interrupt)
    train(tmp_path / "cut", recipe, SHORT, resume=True)
    whole, cut = (
        read_tensors(tmp_path / n / "checkpoint.safetensors")[0] for n in ("whole", "cut")
    )
    assert all(torch.equal(whole[name], cut[name]) for name in whole)


@pytest.mark.longer
def test_it_learns_from_its_teacher(tmp_path):
    settings = SMALL | {"envs": 32, "imitation_share": 1, "validation_episodes": 4}
    history = train(tmp_path, load_recipe("ppo-nb-iot", **settings, steps=100_000), SHORT)
    assert history[-1]["validation_reward"] > max(0.6, history[0]["validation_reward"] + 0.2)


def test_a_teacher_or_a_scenario_of_another_problem_is_refused(tmp_path):
    with pytest.raises(InputError, match="sends no NB-IoT grants"):
        train(tmp_path, load_recipe("ppo-nb-iot", **SMALL, teacher="myopic"), SHORT)
    with pytest.raises(InputError, match="or the recipe 'ppo-nb-iot'"):
        train(tmp_path, "ppo", SHORT)
