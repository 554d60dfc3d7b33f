"""A user's own clusters, powers, objective, metrics, curriculum and policy."""

import json
import math
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings

from nomagym import (
    Cell,
    Episode,
    InputError,
    InputWarning,
    load_scenario,
    read_trace,
    score,
    write_trace,
)
from nomagym_agents import from_policy, load, upper_bound
from nomagym_agents.registry import BASELINES, SHIPPED
from nomagym_evaluate import evaluate
from nomagym_evaluate.playing import cells_of
from nomagym_train import load_recipe, train
from oracle import brute_force, clustered_cells, one_cluster, random_assignment, sample

TONE, TTI = IDS = ("NomaUplink-v0", "NomaUplinkTTI-v0")
# By gain the devices run 5, 4, 3, 2, 1, 0; 1 and 4 are URLLC.
SIX = Cell(np.arange(1.0, 7)[:, None] * [1, 1], [0] * 6, [0, 1, 0, 0, 1, 0], 1000.0, 3)
TINY = load_scenario("paper-12", devices=8, tones=5)


def backwards(cell):
    """Fill the last clusters, so that any empty ones come first."""
    order = np.argsort(cell.target_bps)
    count = -(-cell.devices // cell.max_cluster_size)
    return [[]] * (cell.cluster_count - count) + [order[c::count] for c in range(count)]


def fairness(outcome):
    return outcome.jain_index - 0.01 * outcome.missed_urllc


def held(observations, masks):
    """A policy that reads the feature `held`: each tone goes to the cluster with the fewest."""
    rows = observations.reshape(*masks.shape, -1)
    return np.where(masks, rows[..., 13], np.inf).argmin(axis=1)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("urllc-first", [[4, 5, 2], [1, 3, 0]]),
        ("near-far", [[1, 5, 3], [4, 2, 0]]),
        ("blocks", [[4, 1, 5], [3, 2, 0]]),
        ([[0, 5, 1], [2, 4, 3]], [[1, 0, 5], [4, 2, 3]]),
    ],
    ids=str,
)
def test_clusters_are_those_worked_out_by_hand(rule, expected):
    assert SIX.with_clusters(rule).clusters == expected
    assert SIX.clusters == [[4, 5, 2], [1, 3, 0]]


def test_random_clusters_depend_on_the_cell_alone_and_are_ordered_like_the_papers():
    cell = sample(clustering="random")
    assert cell.clusters == sample().with_clusters("random").clusters != sample().clusters
    assert sorted(cell.clusters) != sorted(sample(seed=1, clustering="random").clusters)
    gain = np.sqrt(cell.snr).mean(axis=1)
    assert all(m == sorted(m, key=lambda d: (not cell.urllc[d], -gain[d])) for m in cell.clusters)


def test_a_groups_order_is_its_decoding_order():
    for order, sinr in (([0, 1], [3 / 8, 7]), ([1, 0], [3, 7 / 4])):
        outcome = score(one_cluster([[3], [7]], [0, 0], [False, False], clusters=[order]), [0])
        assert outcome.rate_bps == pytest.approx(1000 * np.log2(1 + np.array(sinr)))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[0, 1, 2], [3, 4, 2]], "repeats device 2"),
        ([[0, 1, 2], [3, 4]], "omits device 5"),
        ([[0, 1, 2, 3], [4, 5]], "4 devices in group 0; max_cluster_size is 3"),
        ([[0, 1], [2, 3], [4, 5]], "3 groups, and the cell has 2 clusters"),
        ([[0, 1, 2], [3, 4, 6]], "has 6 in group 1"),
        ([[0, 1, 2], [3, 4, 5.0]], "has 5.0 in group 1"),
        ([0, 0, 0, 1, 1, 1], "not a list of groups"),
    ],
)
def test_bad_groups_are_refused_naming_their_source(groups, message):
    with pytest.raises(InputError, match=f"^groups .*{message}"):
        SIX.with_clusters(groups)
    with pytest.raises(InputError, match=f"clustering test_own:.*lambda.*{message}"):
        sample(devices=6, max_cluster_size=3, clustering=lambda cell: groups)


@pytest.mark.parametrize("clustering", ["near-far", "blocks", "random", backwards])
@pytest.mark.parametrize("preset", ["paper-12", "traffic"])
def test_environments_and_episodes_play_the_scenarios_clusters(preset, clustering):
    scenario = load_scenario(preset, devices=22, clusters=7, ttis=4, clustering=clustering)
    scenario = scenario.replace(urllc_packets_per_s=400) if scenario.traffic else scenario
    per_tone, per_tti = (gymnasium.make_vec(i, 2, scenario=scenario) for i in IDS)
    per_tone.reset(seed=2), per_tti.reset(seed=2)
    episode = Episode(scenario, 3)
    while not episode.done:
        cell, assignment = episode.cell, np.arange(12) % 7
        plain = Cell(
            cell.snr, cell.target_bps, cell.urllc, cluster_count=7, budget_dbm=cell.budget_dbm
        )
        assert cell.clusters == plain.with_clusters(clustering).clusters
        assert per_tone.action_masks()[1].tolist() == list(map(bool, cell.clusters))
        expected = pytest.approx(episode.play(assignment).reward)
        assert sum(per_tone.step([a, a])[1][1] for a in assignment) == expected
        assert per_tti.step([assignment] * 2)[1][1] == expected


def test_observations_follow_their_clusters_past_an_empty_one():
    cell = sample(devices=8, clusters=3, tones=4)
    groups = cell.with_clusters("blocks").clusters[:2]
    seen = []
    for labels in ([*groups, []], [[], *groups]):
        env = gymnasium.make(TONE, devices=8, clusters=3, tones=4, observation="full")
        env.reset(options={"cell": cell.with_clusters(labels)})
        observation = env.step(labels.index(groups[1]))[0]
        seen.append(
            np.hstack([observation[:126].reshape(3, -1), observation[126:-5].reshape(3, -1)])
        )
    assert (seen[0] == np.roll(seen[1], -1, axis=0)).all() and not seen[1][0].any()


@pytest.mark.parametrize(
    "name", [n for n in (*BASELINES, *SHIPPED, "greedy+search") if "joint" not in n]
)
def test_every_agent_decides_alike_wherever_the_empty_clusters_stand(name):
    cell = sample("traffic", tones=6, devices=32, clusters=8, urllc_packets_per_s=300)
    groups = list(filter(None, cell.with_clusters("blocks").clusters))
    agent = load(name, **({"proposals": 2000} if name == "anneal" else {}))
    packed = agent.assign(cell.with_clusters(groups))
    spread = agent.assign(cell.with_clusters([[], groups[0], [], *groups[1:]]))
    assert len(groups) > 1 and spread.tolist() == [[1, 3, 4, 5, 6, 7][c] for c in packed]


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_clusters_survive_a_trace_unless_a_setting_replaces_them(tmp_path, suffix):
    cells = [sample("paper-12", seed, clusters=7, clustering=backwards) for seed in range(2)]
    write_trace(path := tmp_path / f"cells.{suffix}", cells)
    scenario = load_scenario(trace=path)
    assert [cell.clusters for cell in scenario.trace_cells()] == [cell.clusters for cell in cells]
    assert scenario.clustering == "trace"
    if suffix == "npz":
        assert load_scenario(scenario.as_dict()).trace_cells()[0].clusters == cells[0].clusters
        for rule in ("urllc-first", "blocks"):
            replayed = load_scenario(trace=path, clustering=rule).trace_cells()[0]
            assert replayed.clusters == cells[0].with_clusters(rule).clusters


def test_a_column_named_cluster_is_still_the_users_own(tmp_path):
    (path := tmp_path / "a.csv").write_text("type,target_bps,snr_db_0,cluster\nmMTC,1,0,north\n")
    assert read_trace(path)[0].clusters == [[0]]


def test_given_powers_match_a_hand_calculation():
    outcome = score(one_cluster([[15], [100]], [2000, 1000], [True, False]), [0], [[1], [0.02]])
    assert outcome.rate_bps == pytest.approx([1000 * math.log2(6), 1000 * math.log2(3)])
    assert outcome.reward == pytest.approx(math.log2(18))


@pytest.mark.parametrize(
    ("share", "message"),
    [
        ([[1, 0]], r"power has shape \(1, 2\); expected \(2, 2\)"),
        ([[1, 0], [0, 1.5]], r"power\[1, 1\] is 1.5"),
        ([[np.nan, 0], [0, 1]], r"power\[0, 0\] is nan"),
        ([[0.6, 0.6], [0, 1]], "power gives device 0 1.2 times its budget"),
        (
            [[0.5, 0.5], [0, 1]],
            r"power\[0, 1\].*device 0 is in cluster 0 and tone 1 went to cluster 1",
        ),
    ],
)
def test_bad_powers_are_refused(share, message):
    with pytest.raises(InputError, match=message):
        score(Cell([[9, 9], [1, 1]], [0, 0], [False, False], 1000.0, 1), [0, 1], share)


def test_a_power_rule_knows_its_devices_in_an_environment_as_in_score():
    seen = set()

    def rule(problem):
        seen.add((tuple(problem.devices), problem.names))
        return problem.convex_share

    env = gymnasium.make(TTI, scenario="traffic", power=rule)
    env.reset(seed=0)
    cell = env.unwrapped.cell
    env.step(np.arange(12) % cell.cluster_count)
    assert seen == {(tuple(m), tuple(cell.names[d] for d in m)) for m in cell.clusters}
    assert cell.names != list(map(str, range(cell.devices)))


def test_the_objectives_match_a_hand_calculation():
    cell = one_cluster([[15], [100]], [2000, 1000], [True, False])  # as in test_model
    logs = (math.log(1 + 2) + math.log(1 + math.log2(5))) / 2
    assert score(cell.with_rules(utility="log-rate"), [0]).reward == pytest.approx(logs)
    priced = score(cell.with_rules(energy_price=3), [0]).reward
    assert priced == pytest.approx(math.log2(20) - 3 * 1.04 * 10**2.3 / 1000)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"utility": "log-rate"},
        {"energy_price": 4},
        {"utility": "log-rate", "energy_price": 0.5},
    ],
    ids=str,
)
@settings(max_examples=25)
@given(clustered_cells(most_devices=4, most_tones=3, highest=5))
def test_exact_equals_brute_force_and_the_bound_holds_under_each_objective(rules, cell):
    cell = cell.with_rules(**rules)
    best = brute_force(cell)
    assert score(cell, load("exact").assign(cell)).reward == pytest.approx(best, abs=1e-9)
    assert upper_bound(cell) >= best


@pytest.mark.parametrize("rules", [{"utility": "log-rate"}, {"energy_price": 5}], ids=str)
def test_the_search_baselines_optimise_the_objective(rules):
    def earned(name, aware=True):
        cells = [sample("paper-12", seed, **rules) for seed in range(12)]
        seen = cells if aware else [sample("paper-12", seed) for seed in range(12)]
        return np.mean(
            [score(c, a).reward for c, a in zip(cells, load(name).assign_many(seen), strict=True)]
        )

    for name in ("myopic", "anneal", "round-robin+search"):
        assert earned(name) > earned(name, aware=False)
    assert earned("anneal") > earned("exact") - 0.01


@pytest.mark.parametrize("preset", ["paper-12", "traffic"])
def test_a_reward_function_is_paid_once_when_each_tti_ends(preset):
    calls = []

    def counted(outcome):
        calls.append(outcome)
        return fairness(score(outcome.cell, outcome.assignment))

    per_tone, per_tti = (gymnasium.make(i, scenario=preset, reward=counted) for i in IDS)
    per_tone.reset(seed=1), per_tti.reset(seed=1)
    for tti in range(3):
        cell = per_tti.unwrapped.cell.with_rules(reward=None)
        assignment = random_assignment(cell, tti)
        expected = pytest.approx(fairness(score(cell, assignment)))
        assert [per_tone.step(action)[1] for action in assignment] == [*[0] * 11, expected]
        assert per_tti.step(assignment)[1] == expected == per_tti.unwrapped.outcome.reward
    assert len(calls) == 6


@pytest.mark.parametrize("value", [math.nan, math.inf, None, "1", np.ones(2)], ids=str)
def test_a_reward_that_is_not_one_finite_number_is_refused(value):
    with pytest.raises(InputError, match=r"reward test_own:.*lambda.* expected a finite number"):
        score(SIX.with_rules(reward=lambda outcome: value), [0, 1])


def test_evaluate_scores_by_a_reward_function_and_says_that_baselines_do_not_optimise_it(cli):
    options = [
        "--scenario",
        "paper-12",
        "--ttis",
        "6",
        "--workers",
        "1",
        "--json",
        "a.json",
        "--html",
        "a.html",
    ]
    status, printed = cli(
        "evaluate", "--agents", "greedy", "--set", "reward=test_own:fairness", *options
    )
    assert status == 0 and "do not optimise it" in printed and "to optimum" not in printed
    assert "do not optimise it" in Path("a.html").read_text()
    cells = cells_of(load_scenario("paper-12"), 0, range(6))
    expected = np.mean([fairness(score(cell, load("greedy").assign(cell))) for cell in cells])
    found = json.loads(Path("a.json").read_text())["agents"]["greedy"]["reward"]["mean"]
    assert found == pytest.approx(expected)
    with pytest.raises(InputError, match="not a reward function"):
        upper_bound(SIX.with_rules(reward=fairness))


@pytest.mark.parametrize("recipe", ["ppo", "ppo-raw"])
def test_training_follows_a_reward_function(tmp_path, recipe):
    def one_cluster_takes_all(outcome):  # the built-in reward punishes that
        return np.bincount(outcome.assignment).max()

    small = {"steps": 6000, "envs": 32, "hidden": 16, "validation_episodes": 16, "batch_size": 80}
    rollout = {"rollout_steps": 5} if recipe == "ppo" else {}
    scenario = TINY.replace(reward=one_cluster_takes_all)
    history = train(tmp_path, load_recipe(recipe, **small, **rollout), scenario)
    assert history[-1]["validation_reward"] > max(history[0]["validation_reward"], 4)


def test_bits_per_joule_and_own_metrics_equal_a_direct_calculation(cli):
    own = {"worst_bps": lambda outcome: outcome.rate_bps.min() - 1e6}
    found = evaluate("greedy", TINY, ttis=9, metrics=own, references=False).agents["greedy"]
    outcomes = [score(c, load("greedy").assign(c)) for c in cells_of(TINY, 0, range(9))]
    watts = sum(outcome.power_mw.sum() for outcome in outcomes) / 1000
    assert found["bits_per_joule"].mean == pytest.approx(
        sum(o.sum_rate_bps for o in outcomes) / watts
    )
    assert found["worst_bps"].mean == pytest.approx(np.mean([*map(own["worst_bps"], outcomes)]))
    assert found["worst_bps"].high < 0
    command = [
        "evaluate",
        "--agents",
        "edf",
        "--scenario",
        "traffic",
        "--set",
        "ttis=3",
        "--ttis",
        "6",
        "--workers",
        "1",
    ]
    assert "[b]mine" in cli(*command, "--metric", "[b]mine=test_own:fairness")[1]
    assert "cannot be named 'reward'" in cli(*command, "--metric", "reward=test_own:fairness")[1]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("preset", ["urban-12", "traffic"])
def test_the_outcome_is_of_the_tti_that_ended_even_after_a_reset(env_id, preset):
    options = {"scenario": preset, "ttis": 2, "estimate_error": 0.1}
    env = gymnasium.make(env_id, **options).unwrapped
    envs = gymnasium.make_vec(env_id, 2, autoreset_mode="SameStep", **options)
    env.reset(seed=5), envs.reset(seed=4)
    assert env.outcome is None and envs.outcome(1) is None
    for _ in range(2):
        cell, assignment, paid = env.cell, np.arange(12) % 6, 0.0
        for action in [assignment] if env_id == TTI else assignment:
            paid += env.step(action)[1]
            envs.step([action] * 2)
        for outcome in (env.outcome, envs.outcome(1)):
            assert (outcome.cell.snr == cell.snr).all() and (outcome.assignment == assignment).all()
            assert outcome.reward == pytest.approx(paid) == score(outcome.cell, assignment).reward


@pytest.mark.parametrize("env_id", IDS)
def test_a_new_scenario_takes_effect_at_the_next_reset(env_id):
    harder = load_scenario("urban-12", devices=16, power="equal", ttis=1)
    env, old = (gymnasium.make(env_id, scenario="paper-12", ttis=1) for _ in range(2))
    env.reset(seed=0), old.reset(seed=0)
    env.unwrapped.scenario = harder
    actions = [np.arange(12) % 4] if env_id == TTI else np.arange(12) % 4
    assert [env.step(a)[1] for a in actions] == [old.step(a)[1] for a in actions]
    assert env.reset(seed=3)[0] in env.observation_space
    assert env.unwrapped.outcome.reward == old.unwrapped.outcome.reward
    expected = score(harder.sample(3), np.arange(12) % 4).reward
    assert sum(env.step(a)[1] for a in actions) == pytest.approx(expected)
    for unfit in ("paper", load_scenario("paper-12", traffic="poisson")):
        with pytest.raises(InputError, match="does not fit this environment's spaces"):
            env.unwrapped.scenario = unfit
    assert env.unwrapped.scenario == harder


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vectors_rows_change_scenario_as_single_environments_do(mode):
    native = gymnasium.make_vec(TONE, 3, autoreset_mode=mode, scenario=TINY, ttis=1)
    plain = gymnasium.make_vec(TONE, 3, "sync", {"autoreset_mode": mode}, scenario=TINY, ttis=1)
    native.reset(seed=0), plain.reset(seed=0)
    changes = {3: TINY.replace(devices=3, tones=7), 4: TINY.replace(tones=2, energy_price=1)}
    for step in range(30):
        if step == 2:  # from here on, the episodes are out of step
            for envs in (native, plain):
                envs.reset(options={"reset_mask": np.array([False, True, False])})
        for env in (native, *plain.envs) if step in changes else ():
            env.unwrapped.scenario = changes[step]
        actions = np.array([step % 2] * 3)
        np.testing.assert_equal(native.step(actions)[:4], plain.step(actions)[:4])
    assert native.outcome(1).reward == plain.envs[1].unwrapped.outcome.reward


@pytest.mark.parametrize("preset", ["paper-12", "traffic"])
@pytest.mark.parametrize(
    ("env_id", "options"), [(TONE, {}), (TONE, {"observation": "raw"}), (TTI, {})]
)
def test_a_policy_of_one_fixed_size_earns_what_it_does_in_the_environment(preset, env_id, options):
    env = gymnasium.make(env_id, scenario=preset, ttis=1, **options)
    shape = (*env.action_space.shape, env.unwrapped.scenario.cluster_count)
    weights = np.random.default_rng(0).normal(size=(*shape, env.observation_space.shape[0]))

    def policy(observations, masks):  # it ignores the masks, and so wastes tones
        assert masks.shape == (len(observations), math.prod(shape))
        return np.moveaxis(weights @ observations.T, -1, 0).argmax(axis=-1)

    (observation, _), paid, over = env.reset(seed=1), 0.0, False
    cell = env.unwrapped.cell
    while not over:
        action = policy(observation[None], env.unwrapped.action_masks()[None])[0]
        observation, reward, *endings, _ = env.step(action)
        paid, over = paid + reward, any(endings)
    assignment = from_policy(policy, env_id, **options).assign(cell)
    assert score(cell, assignment).reward == pytest.approx(paid)


def test_raw_observations_with_and_without_queues_do_not_fit_each_other():
    env = gymnasium.make(TONE, scenario=TINY, observation="raw").unwrapped
    with pytest.raises(InputError, match="with queues"):
        env.scenario = TINY.replace(traffic="poisson")


def test_a_policy_is_evaluated_on_any_size_and_from_the_command_line(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for scenario in (TINY, load_scenario(devices=21, tones=9)):
        results = evaluate(
            {"mine": from_policy(held)}, scenario, ttis=4, baseline="round-robin", references=False
        )
        assert results.agents["mine"]["tie_rate"].mean == 1
    command = ["evaluate", "--ttis", "2", "--no-references", "--workers", "1", "--agents"]
    assert cli(*command, "test_own:held,test_own:held+search")[0] == 0
    assert "unknown observation 'rwa'" in cli(*command, "test_own:held[observation=rwa]")[1]


def test_a_policys_bad_answer_or_option_is_named():
    with pytest.raises(
        InputError, match=r"policy test_own:.*lambda.* has shape \(1, 2\); expected"
    ):
        from_policy(lambda observations, masks: masks * 1).assign(SIX)
    with pytest.raises(InputError, match="unknown setting 'observation'"):
        from_policy(held, TTI, observation="raw")
    with pytest.warns(InputWarning, match="power has no effect in from_policy"):
        from_policy(held, power="equal")
