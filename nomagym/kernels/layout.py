"""The records that kernels work on. All state is in plain arrays, so it copies and pickles."""

from typing import Any, NamedTuple

import numpy as np

from nomagym.arrays import Floats, Records
from nomagym.kernels.jit import inlined, spliced
from nomagym.kernels.lanes import WIDTH
from nomagym.limits import MAX_CLUSTER_SIZE

Record = Any  # one element of a structured array; kernels pass it by reference
Tones = Records  # uint16 tone numbers

CONVEX, EQUAL, WATERFILLING, EXTERNAL = range(4)
SATISFIED = 1.0 - 1e-6  # the share of its target that satisfies a device


def record(**fields: Any) -> np.dtype[Any]:
    """Return an aligned structured dtype with these fields."""
    return np.dtype(list(fields.items()), align=True)


_PER_MEMBER = (MAX_CLUSTER_SIZE,)

QUEUE = record(
    backlog_bits=np.int64,
    due_bits=np.int64,  # the part of the backlog that expires when this TTI ends
    packet_bits=np.int64,
    dropped=np.int64,  # packets that found the queue full as this TTI began
    ttis_left=np.int64,  # for the oldest packet, counting this TTI
    average_bps=np.float64,
)

DEVICE = record(
    id=np.int64,
    urllc=np.bool_,
    mean_snr=np.float64,  # multiplies the device's row of gains
    budget_mw=np.float64,
    target_bps=np.float64,
    queue=QUEUE,
)

# What one cluster achieves on one set of tones.
VALUE = record(
    reward=np.float64,
    sum_rate=np.float64,
    penalty=np.float64,  # for missed targets; with queues the reward charges lost packets instead
    shortfall=np.float64,  # missing fractions of the targets, weighted like the penalty
    missed_urllc=np.float64,
    missed_mmtc=np.float64,
    rate=(np.float64, _PER_MEMBER),
)

CLUSTER = record(
    size=np.int32,
    urllc=np.int32,  # how many members are URLLC; they come first
    held=np.int32,  # how many tones it holds
    device=(np.int32, _PER_MEMBER),
    target=(np.float64, _PER_MEMBER),
    now=VALUE,  # on the tones held
    trial=VALUE,  # on whichever tones were tried last
)

_LANES, _MEMBER_LANES = (np.float64, (WIDTH,)), (np.float64, (MAX_CLUSTER_SIZE, WIDTH))

# A question in each lane, its working, and its answer. See `nomagym.kernels.trials`.
TRIALS = record(
    tones=_LANES,  # how many
    urllc=_LANES,
    target=_MEMBER_LANES,
    cap=_MEMBER_LANES,
    g=_MEMBER_LANES,
    later=_MEMBER_LANES,
    used=_MEMBER_LANES,
    rate=_MEMBER_LANES,
    reward=_LANES,
    sum_rate=_LANES,
    penalty=_LANES,
    shortfall=_LANES,
    missed_urllc=_LANES,
    missed_mmtc=_LANES,
    cluster=(np.uint32, (WIDTH,)),
    lanes=np.int64,  # in use
    longest=np.int64,
    bench=np.int64,
    padding=np.int64,  # to a whole number of cache lines
)

HEAD = record(
    row=np.int64,
    devices=np.int64,
    clusters=np.int64,  # in use; those from min(devices, clusters) on are empty
    least_clusters=np.int64,
    max_cluster_size=np.int64,
    tones=np.int64,
    tone=np.int64,  # the next one to assign
    tti=np.int64,
    ttis=np.int64,
    endless=np.bool_,  # whether the episode is cut from traffic that goes on
    tone_hz=np.float64,
    tti_s=np.float64,  # zero without queues
    estimated=np.bool_,  # whether `truth` differs from `snr`
    power=np.int64,
    solver=np.int64,  # the address of `reward.solver()`
    callback=np.int64,  # the address of an EXTERNAL power rule
    urllc_penalty=np.float64,
    mmtc_penalty=np.float64,
    charge_shortfall=np.bool_,
    sic_residual=np.float64,
    max_sinr=np.float64,
)


class Tables(NamedTuple):
    """Clustered cells. Each array has a leading axis of rows, which `at` removes."""

    head: Any  # HEAD
    devices: Records  # [device] DEVICE
    clusters: Records  # [cluster] CLUSTER
    snr: Floats  # [cluster, tone, member], as the scheduler knows it
    truth: Floats  # the same, as it is
    held: Tones  # [cluster, i]: each cluster's tones
    # The bench, where questions are solved. Each thread on a board has its own.
    trials: Any  # TRIALS
    trial_snr: Floats  # [i, member, lane], for the i-th tone of the lane's set
    trial_truth: Floats
    trial_share: Floats
    trial_heard: Floats  # [i, lane]


@spliced
def at(tables: Tables, row: int, bench: int) -> Tables:
    """Return the cell in one row. A thread takes the number of its first row as its bench."""
    return Tables(
        tables.head[row],
        tables.devices[row],
        tables.clusters[row],
        tables.snr[row],
        tables.truth[row],
        tables.held[row],
        tables.trials[bench],
        tables.trial_snr[bench],
        tables.trial_truth[bench],
        tables.trial_share[bench],
        tables.trial_heard[bench],
    )


@inlined
def occupied(head: Record) -> int:
    """Return how many clusters have members. They are the first ones."""
    return min(head.devices, head.clusters)
