"""The problem with the clusters free: its environment, its agents and its score."""

import itertools
import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given, settings

from nomagym import Cell, Episode, InputError, InputWarning, load_scenario, score, write_trace
from nomagym.envs.joint import Joint
from nomagym.model.outcome import outcome_of
from nomagym.model.power.allocation import allocate
from nomagym_agents import Agent, from_policy, load
from nomagym_agents.policies.joint_network import ClusteringScores
from nomagym_agents.search import Searched
from nomagym_evaluate import evaluate
from nomagym_train import load_recipe, train
from oracle import random_assignment, random_groups, sample
from test_engine import any_cell

pytestmark = pytest.mark.filterwarnings("ignore::nomagym.InputWarning")

JOINT = "nomagym:NomaJoint-v0"
SMALL = load_scenario(devices=7, tones=5, max_cluster_size=3)
BUSY = load_scenario("traffic", devices=40, ttis=6, max_cluster_size=3)


def listed(cell):
    gain = np.sqrt(cell.snr / 10 ** (cell.budget_dbm[:, None] / 10)).mean(axis=1)
    return sorted(range(cell.devices), key=lambda device: (not cell.urllc[device], -gain[device]))


def in_order(cell, groups):
    return [sorted(group, key=listed(cell).index) for group in groups]


def placements(cell, groups):
    return [next(c for c, group in enumerate(groups) if d in group) for d in listed(cell)]


@given(any_cell(lowest=-2))
def test_the_steps_rewards_add_up_to_the_models_reward_for_the_chosen_clusters(cell):
    if len(set(np.sqrt(cell.snr).mean(axis=1).round(9))) < cell.devices:
        return  # equal gains leave the order to rounding
    groups, assignment = in_order(cell, random_groups(cell)), random_assignment(cell)
    chosen = cell.with_clusters(groups)
    expected = outcome_of(chosen, assignment, allocate(chosen, assignment)).reward
    sizes = {"devices": 13, "clusters": 14, "tones": cell.tones, "max_cluster_size": 8}
    scenario = sizes | cell.rules.changed() | ({"traffic": "poisson"} if cell.queues else {})
    for sparse in (False, True):
        env = gymnasium.make(JOINT, scenario=scenario, sparse=sparse)
        env.reset(options={"cell": cell})
        steps = [env.step(action) for action in (*placements(cell, groups), *assignment)]
        observations, rewards, terminated, _, _ = zip(*steps, strict=True)
        assert sum(rewards) == pytest.approx(expected, abs=1e-7)
        assert not any(rewards[: -1 if sparse else cell.devices])
        assert terminated.index(True) == len(steps) - 1
        assert all(map(env.observation_space.contains, observations))
        assert env.unwrapped.outcome.cell.clusters == groups


def test_the_observation_shows_the_listed_devices_and_the_choices_so_far():
    env, cell = gymnasium.make(JOINT, scenario=SMALL).unwrapped, SMALL.sample(4)
    env.reset(seed=4)
    for action in (2, 2, 2):
        env.step(action)
    assert env.action_masks().tolist() == [True, True, False]
    observation = env.step(2)[0]  # it is full, so the device goes to cluster 0
    devices, time_left, choices, free, holders = np.split(observation, [72, 73, 82, 85])
    snr_db = 10 * np.log10(cell.snr[listed(cell)])
    assert 50 * devices.reshape(9, 8)[:7, :5] == pytest.approx(snr_db, abs=1e-3)
    assert not devices[56:].any() and not holders.any() and time_left == pytest.approx(0.9)
    assert (3 * choices).tolist() == [3, 3, 3, 1, 0, 0, 0, 0, 0]
    assert (3 * free).tolist() == [2, 3, 0]
    assert not env.cell.has_given_clusters
    for action in (0, 0, 0):
        env.step(action)
    first = listed(cell)
    assert env.cell.clusters == [first[3:6], first[6:], first[:3]]
    assert (3 * env.step(1)[0][-5:]).tolist() == [2, 0, 0, 0, 0]


def test_a_cluster_left_empty_is_masked_for_the_tones_and_wastes_them():
    env = gymnasium.make(JOINT, devices=2, clusters=3, tones=2, urllc_fraction=0).unwrapped
    env.reset(seed=0)
    env.step(2), env.step(2)
    assert env.action_masks().tolist() == [False, False, True]
    assert [env.step(0)[1] for _ in range(2)] == [-2, 0]


def test_with_traffic_the_environment_plays_the_episode_of_the_same_decisions():
    quiet = BUSY.replace(devices=8, ttis=40)  # some TTIs have no data
    agent, idle = load("anneal-joint", proposals=400), 0
    for scenario in (BUSY, quiet):
        env, episode = gymnasium.make(JOINT, scenario=scenario), Episode(scenario, 3)
        env.reset(seed=3)
        while not episode.done:
            cell = episode.cell
            decision = cell and agent.decide(cell)
            actions = [*placements(cell, decision[0].clusters), *decision[1]] if cell else [0] * 12
            outcome, idle = episode.play(decision), idle + (cell is None)
            paid = sum(env.step(action)[1] for action in actions)
            assert paid == pytest.approx(outcome.reward if outcome else 0)
    assert idle


def test_rendering_shows_the_devices_placed_so_far():
    env = gymnasium.make(JOINT, scenario=BUSY, render_mode="ansi")
    env.reset(seed=1)
    assert env.render() == "no device is placed yet\n"
    cell = env.unwrapped.cell
    env.step(0), env.step(0)
    rows = [
        line.split()[0] for line in env.render().splitlines()[2:] if "mMTC" in line or "URL" in line
    ]
    assert rows == [cell.names[device] for device in listed(cell)[:2]]


def test_a_scenarios_own_clusters_do_not_change_the_joint_problem(tmp_path):
    with pytest.warns(InputWarning, match="clustering has no effect in NomaJoint-v0"):
        env = gymnasium.make(JOINT, scenario=SMALL, clustering="blocks")
    write_trace(tmp_path / "a.npz", [SMALL.sample(1).with_clusters("random")])
    replay = gymnasium.make(JOINT, trace=tmp_path / "a.npz")
    expected = gymnasium.make(JOINT, scenario=SMALL).reset(seed=1)[0]
    assert env.reset(seed=1)[0] == pytest.approx(expected)
    assert replay.reset(seed=1)[0] == pytest.approx(expected, abs=1e-6)


def test_half_urllc_keeps_half_the_clusters_for_the_strongest_mmtc_devices():
    snr = np.arange(11.0, 0, -1)[:, None]
    cell = Cell(snr, [1] * 11, np.arange(11) < 3, max_cluster_size=3)
    assert cell.with_clusters("half-urllc").clusters == [[0, 2, 8], [1, 5, 9], [3, 6, 10], [4, 7]]
    cell.urllc = np.arange(11) < 8  # too many for two clusters
    assert cell.with_clusters("half-urllc").clusters == [[0, 3, 6], [1, 4, 7], [2, 5, 10], [8, 9]]


def brute_force(cell):
    clusters, best = range(cell.cluster_count), -np.inf
    for homes in itertools.product(clusters, repeat=cell.devices - 1):  # device 0 is in cluster 0
        groups = [[d for d, home in enumerate((0, *homes)) if home == c] for c in clusters]
        if max(map(len, groups)) <= cell.max_cluster_size:
            chosen = cell.with_clusters(in_order(cell, groups))
            for assignment in itertools.product(clusters, repeat=cell.tones):
                best = max(best, score(chosen, assignment).reward)
    return best


@pytest.mark.parametrize(
    "changes",
    [
        {"devices": 6, "max_cluster_size": 3, "tones": 4},
        {"devices": 5, "max_cluster_size": 2, "tones": 3, "utility": "log-rate"},
        {"devices": 4, "clusters": 3, "tones": 3, "energy_price": 5, "power": "equal"},
        {"devices": 5, "tones": 3, "traffic": "poisson", "urllc_packets_per_s": 99},
    ],
    ids=str,
)
def test_anneal_joint_finds_the_optimum_over_clusters_and_tones(changes):
    busy = {"mmtc_packets_per_s": 99} if "traffic" in changes else {}
    for seed in range(3):
        cell = sample(seed=seed, urllc_fraction=0.5, **changes, **busy)
        found = score(*load("anneal-joint", proposals=40_000).decide(cell)).reward
        assert found == pytest.approx(brute_force(cell), abs=1e-9)


class Shuffler(Agent):
    def decide(self, cell):
        return cell.with_clusters(random_groups(cell)), random_assignment(cell)


@settings(max_examples=40)
@given(any_cell())
def test_search_never_loses_what_the_scheduler_expects_in_any_decoding_order(cell):
    cell = cell.with_rules(reward=None, margin_db=0)
    cell.true_snr = None
    before, after = (score(*a.decide(cell)) for a in (Shuffler(), Searched(Shuffler(), 1)))
    assert after.reward >= before.reward - 1e-7 * max(1, abs(before.reward))


def test_search_moves_devices_only_for_an_agent_that_chose_clusters():
    cell = sample("paper-12")
    assert load("ppo+search").decide(cell)[0].clusters == cell.clusters
    moved, assignment = load("urllc-first+ppo+search").decide(cell)
    assert score(moved, assignment).reward > score(cell, load("exact").assign(cell)).reward


def test_an_agent_that_keeps_the_clusters_decides_on_the_same_cell():
    cell = sample("paper-12")
    for name in ("greedy", "ppo", "ppo+search"):
        decided, assignment = load(name).decide(cell)
        assert decided is cell and np.array_equal(assignment, load(name).assign(cell))


@pytest.mark.parametrize("name", ["anneal-joint[proposals=99]", "ppo-joint", "blocks+myopic"])
def test_assign_refuses_for_an_agent_that_chooses_clusters(name):
    with pytest.raises(InputError, match=r"agent\.decide\(cell\)"):
        load(name).assign(sample("paper-12"))


def by_function(cell):
    return cell.with_clusters("blocks"), np.zeros(cell.tones, int)


def by_assignment(cell):
    cell.clusters = cell.with_clusters("blocks").clusters
    return np.zeros(cell.tones, int)


class ByMethod:
    def decide(self, cell):
        return by_function(cell)


class WithBoth(ByMethod, Agent):
    def assign(self, cell):
        return np.ones(cell.tones, int)


def by_policy(observations, masks):
    placed = (observations[:, 73:82] > 0).sum(axis=1)
    return np.where(placed < 7, placed // 3, 0)


def test_a_users_agent_may_choose_clusters_in_any_form():
    agents = {"a": by_function, "b": by_assignment, "c": ByMethod(), "d": WithBoth()}
    agents["e"] = from_policy(by_policy, env_id=JOINT)
    results = evaluate(agents, SMALL, ttis=3, references=False)
    fixed = SMALL.replace(clustering="blocks")
    expected = evaluate({"f": lambda cell: [0] * 5}, fixed, ttis=3, references=False)
    assert results.choosers == tuple(agents) and not expected.choosers
    for columns in results.measured.values():
        assert columns["reward"] == pytest.approx(expected.measured["f"]["reward"])


class WithHelper(Agent):
    def assign(self, cell):
        cell.snr = cell.snr / 2  # its own copy
        return self.decide(cell)

    def decide(self, cell):
        return np.ones(cell.tones, int)


def test_an_agent_whose_decide_is_only_a_helper_keeps_working():
    results = evaluate({"a": WithHelper(), "b": lambda cell: [1] * 5}, SMALL, ttis=2, baseline="b")
    assert results.agents["a"]["tie_rate"].mean == 1


def changed(cell, **changes):
    cell = cell.with_rules()
    for name, value in changes.items():
        setattr(cell, name, value)
    return cell, [0] * cell.tones


@pytest.mark.parametrize(
    ("decide", "message"),
    [
        (lambda c: changed(c, max_cluster_size=7, clusters=[range(7)]), "7 devices in group 0"),
        (lambda c: changed(c, cluster_count=7, clusters=[[d] for d in range(7)]), "7 groups"),
        (lambda c: changed(c, cluster_count=7), "7 groups"),
        (lambda c: changed(c, snr=c.snr * 2), "changes the cell's snr"),
        (lambda c: (c.with_rules(mmtc_penalty=0), [0] * 5), "changes the cell's rules"),
        (lambda c: (c.with_clusters([[0, 1], [2]]), [0] * 5), "omits device 3"),
        (lambda c: (c, [3] * 5), "names cluster 3"),
    ],
)
def test_an_illegal_decision_is_refused(decide, message):
    with pytest.raises(InputError, match=f"agent 'mine'.*{message}"):
        evaluate({"mine": decide}, SMALL, ttis=2, references=False)
    episode = Episode(SMALL, 0)
    with pytest.raises(InputError, match=message):
        episode.play(decide(episode.cell))


@pytest.mark.parametrize("clustering", ["urllc-first", "blocks"])
def test_the_joint_score_runs_from_anneal_on_the_papers_clusters_to_anneal_joint(clustering):
    scenario = load_scenario(devices=16, tones=8, clustering=clustering)
    results = evaluate("anneal-joint,near-far+ppo,exact", scenario, ttis=8)
    floor = evaluate("anneal", scenario.replace(clustering="urllc-first"), ttis=8, references=False)
    zero, agents = floor.agents["anneal"]["reward"].mean, results.agents
    lead, gap = (agents[name]["reward"].mean - zero for name in ("near-far+ppo", "anneal-joint"))
    assert agents["near-far+ppo"]["joint_score"].mean == pytest.approx(lead / gap)
    assert agents["exact"]["gap_to_optimum"].mean == pytest.approx(0)
    assert agents["anneal-joint"]["gap_to_optimum"].mean is None
    assert "joint_score" not in floor.agents["anneal"]


def test_the_commands_take_agents_that_choose_clusters(cli):
    write_trace("cell.csv", [cell := sample("paper-12")])
    assert cli("schedule", "cell.csv", "--agent", "blocks+myopic", "--json", "a.json")[0] == 0
    devices = json.loads(Path("a.json").read_text())["cells"][0]["devices"]
    assert [int(row["device"]) for row in devices] == listed(cell)
    arguments = ["--scenario", "paper-12", "--ttis", 2, "--html", "a.html", "--workers", 1]
    status, printed = cli("evaluate", "--agents", "ppo-joint", *arguments)
    assert status == 0 and "joint score" in printed and "joint score" in Path("a.html").read_text()
    assert "add an agent for the tones" in cli("evaluate", "--agents", "half-urllc")[1]
    assert "two networks" in cli("export-onnx", "ppo-joint", "a.onnx")[1]


def test_replaying_placements_gives_the_chances_that_playing_them_had():
    torch.manual_seed(0)
    network, cells = ClusteringScores(12), [sample(devices=n, tones=5, clusters=4) for n in (9, 13)]
    stepper = Joint(load("ppo").batch_of(cells), queues=False)
    stepper.begin(np.arange(2))
    devices = network.encode(torch.from_numpy(stepper.observations), 4, 5)
    actions, log_chances = network.play(devices, plays=3, explore=True)
    again = network.replay(devices, actions)[0].log_softmax(-1).gather(-1, actions[..., None])
    torch.testing.assert_close(again[..., 0], log_chances, atol=1e-5, rtol=0)


def test_ppo_joint_beats_the_simple_rule_and_takes_any_size():
    results = evaluate("ppo-joint", ttis=80, seed=1, baseline="half-urllc+ppo", references=False)
    assert results.agents["ppo-joint"]["reward_difference"].low > 0
    cells = [sample(devices=n, tones=t, max_cluster_size=k) for n, t, k in ((1, 1, 1), (99, 3, 8))]
    cells += [BUSY.sample(0), BUSY.sample(1), sample(clustering="blocks"), sample()]
    together = [score(*decision).reward for decision in load("ppo-joint").decide_many(cells)]
    alone = [score(*load("ppo-joint").decide(cell)).reward for cell in cells]
    assert together == pytest.approx(alone) and together[-1] == together[-2]


def test_the_joint_recipe_learns_to_beat_its_untrained_clusters(tmp_path):
    recipe = load_recipe("ppo-joint", steps=40_000, hidden=16, envs=64, batch_size=384)
    train(tmp_path, recipe.replace(tone_policy="linear", validation_episodes=32), "paper-12")
    agents = {"after": tmp_path, "before": tmp_path / "untrained.safetensors"}
    results = evaluate(agents, "paper-12", ttis=100, baseline="before", references=False)
    assert results.agents["after"]["reward_difference"].low > 0.3
    with pytest.raises(InputError, match="tone_policy = 'anneal'"):
        train(tmp_path / "other", recipe.replace(tone_policy="anneal"))


@pytest.mark.parametrize("tone_policy", ["ppo", "ppo-raw"])
def test_joint_training_validates_on_the_reward_that_score_gives(tmp_path, tone_policy):
    from nomagym_train.learner import validation_seeds

    scenario = SMALL.replace(reward=lambda outcome: outcome.rate_bps[outcome.cell.clusters[0][0]])
    recipe = load_recipe(
        "ppo-joint", steps=1, envs=8, validation_episodes=6, tone_policy=tone_policy
    )
    for i, one in enumerate((SMALL, scenario)):
        history = train(tmp_path / str(i), recipe, one)
        agent = load(tmp_path / str(i) / "untrained.safetensors")
        rewards = [score(*agent.decide(one.sample(seed))).reward for seed in validation_seeds(6)]
        assert history[0]["validation_reward"] == pytest.approx(np.mean(rewards), rel=1e-5)
