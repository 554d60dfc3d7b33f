"""The table of learners. Training, sweeps, validation and warnings all follow from it."""

from typing import NamedTuple

from nomagym import InputError

EVERY = "algo env steps envs twins checkpoint_steps validation_episodes threads"  # all read these
PPO = "epochs gae_lambda clip_range entropy"
_DQN = "buffer_steps n_steps gradient_steps target_rate temperature"
_LISTED = "mix mix_share mix_inherits"
_MIX = f"{_LISTED} ranges draws"
_NETWORK = "hidden batch_size learning_rate"
_SB3 = f"{_NETWORK} rollout_steps gamma tti_gamma"
_OWN = f"{_SB3} network"
_ONE_TTI = f"{_NETWORK} {_MIX} gamma"
_TAUGHT = "teacher imitation_share imitation_batch_size"
_RAW = f"{_ONE_TTI} relative start start_share"


class Declaration(NamedTuple):
    """What is known of a learner without loading torch."""

    code: str  # its module in `learners`, whose first name is its problem's, and its class
    recipe: str  # the shipped one that it starts from
    settings: str  # those that it reads, besides `EVERY`
    scenario: str = "paper"  # unless the user names one
    agent: str = ""  # the setting that names an agent which it needs
    has_twins: bool = True
    takes_traffic: bool = True
    takes_objectives: bool = True  # whether it learns from a user's reward, or the age

    @property
    def problem(self) -> str:
        """Its problem's name, as in the tables of the other packages."""
        return self.code.partition(":")[0].partition(".")[0]

    def reads(self, setting: str) -> bool:
        """Return whether this setting of a recipe matters to it."""
        return setting in f"{EVERY} {self.settings}".split()


LEARNERS = {  # by a recipe's `algo` and `env`
    ("ppo", "tone"): Declaration("tones.ppo:TwinPPO", "ppo", f"{_SB3} {_MIX} {PPO}"),
    ("ppo", "tti"): Declaration("tones.ppo:TTIPPO", "ppo-tti", f"{_SB3} {PPO}"),
    ("dqn", "tone"): Declaration("tones.dqn:TwinDQN", "dqn", f"{_SB3} {_MIX} {_DQN}"),
    ("cem", "tone"): Declaration("tones.linear:CrossEntropySearch", "linear", _MIX),
    ("ppo", "compact"): Declaration("tones.compact:CompactPPO", "ppo-compact", f"{_OWN} {PPO}"),
    ("dqn", "compact"): Declaration("tones.compact:CompactDQN", "dqn-compact", f"{_OWN} {_DQN}"),
    ("cem", "compact"): Declaration("tones.compact:CompactSearch", "linear-compact", ""),
    ("ppo", "raw"): Declaration(
        "tones.raw.ppo:RawPPO", "ppo-raw", f"{_RAW} {PPO} overlap", takes_traffic=False
    ),
    ("dqn", "raw"): Declaration(
        "tones.raw.dqn:RawDQN",
        "dqn-raw",
        f"{_NETWORK} {_LISTED} gamma relative {_DQN}",  # it keeps a replay for each scenario
        takes_traffic=False,
    ),
    ("imitation", "raw"): Declaration(
        "tones.raw.imitation:RawImitation",
        "imitation-raw",
        f"{_RAW} {PPO} {_TAUGHT}",
        agent="teacher",
        takes_traffic=False,
    ),
    ("ppo", "joint"): Declaration(
        "joint:JointPPO",
        "ppo-joint",
        f"{_ONE_TTI} {PPO} tone_policy",
        agent="tone_policy",
        takes_traffic=False,
    ),
    ("ppo", "compact-joint"): Declaration(
        "joint:CompactJointPPO",
        "ppo-compact-joint",
        f"{_NETWORK} network rollout_steps gamma {PPO}",
        takes_traffic=False,
    ),
    ("ppo", "power"): Declaration(
        "power:PowerPPO",
        "ppo-power",
        f"{_NETWORK} network rollout_steps gamma {PPO} tones_by",
        agent="tones_by",
        takes_traffic=False,
    ),
    ("ppo", "grant-free"): Declaration(
        "grant_free.counterfactual:SharedPPO",
        "ppo-grant-free",
        f"{_NETWORK} {_MIX} tti_gamma epochs clip_range entropy memory start start_share",
        scenario="grant-free",
        has_twins=False,
        takes_objectives=False,
    ),
    ("ppo", "compact-grant-free"): Declaration(
        "grant_free.independent:IndependentPPO",
        "ppo-compact-grant-free",
        f"{_NETWORK} network rollout_steps tti_gamma {PPO}",
        scenario="grant-free",
        has_twins=False,
    ),
    ("ppo", "nb-iot"): Declaration(
        "nb_iot.ppo:MenuPPO",
        "ppo-nb-iot",
        f"{_NETWORK} {_MIX} rollout_steps tti_gamma {PPO} {_TAUGHT}",
        scenario="nb-iot",
        agent="teacher",
        has_twins=False,
    ),
}
ALGORITHMS, ENVS = (tuple(dict.fromkeys(names)) for names in zip(*LEARNERS, strict=True))


def declaration(algo: str, env: str) -> Declaration:
    """Return the learner that a recipe asks for."""
    if (algo, env) not in LEARNERS:
        envs = " or ".join(repr(its_env) for its_algo, its_env in LEARNERS if its_algo == algo)
        raise InputError(f"algo = {algo!r} cannot train with env = {env!r}; it needs env = {envs}")
    return LEARNERS[algo, env]


def why_unread(setting: str, algo: str, env: str) -> str:
    """Return why a setting that this learner does not read has no effect."""
    algos, envs = zip(*(key for key, one in LEARNERS.items() if one.reads(setting)), strict=True)
    for name, value, others in (("algo", algo, algos), ("env", env, envs)):
        if value not in others:
            return f"unless {name} is {' or '.join(map(repr, dict.fromkeys(others)))}"
    return f"with algo = {algo!r} and env = {env!r}"
