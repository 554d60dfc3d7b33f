"""Asking what clusters would achieve on sets of tones, `WIDTH` questions at a time.

`offer` fills lanes 0, 1, ... in turn, `solve` answers them all, and `collect` reads one. The answer
in a lane never depends on the other lanes.
"""

from nomagym.arrays import Floats, Ints
from nomagym.engine.layout import Record, Tables, Tones
from nomagym.engine.simd.intrinsics import call_address, raise_if, run_signal_handlers
from nomagym.engine.simd.jit import inlined, spliced
from nomagym.engine.simd.lanes import WIDTH, broadcast, store
from nomagym.limits import MAX_CLUSTER_SIZE


@inlined
def offer(cell: Tables, lane: int, c: int, tones: Tones) -> None:
    """Ask in `lane` about cluster c on `tones`."""
    offer_in(cell, cell.trial_snr, lane, c, tones, 0)


@inlined
def offer_in(cell: Tables, snr: Floats, lane: int, c: int, tones: Tones, kept: int) -> None:
    """Like `offer`, with `snr` for `trial_snr`. Its lane already holds the first `kept` tones."""
    _ask(cell, lane, c, len(tones))
    gains = cell.snr[c]
    if snr.shape[1] == 4:  # the usual size gets a loop that unrolls
        for i in range(kept, len(tones)):
            for j in range(4):
                snr[i, j, lane] = gains[tones[i], j]
    else:
        _copy(gains, tones, kept, snr, lane)


@inlined
def offer_group(
    cell: Tables, lane: int, group: Ints, turn: Ints, snr: Floats, tones: Tones
) -> None:
    """Ask in `lane` about any group of devices, decoded by rising `turn[device]`, on `tones`.

    `snr` is [device, tone]. Each lane overwrites one of the batch's first `WIDTH` clusters.
    """
    cluster = cell.clusters[lane]
    cluster.size, cluster.urllc = len(group), 0
    for j in range(len(group), cell.snr.shape[2]):
        cluster.target[j] = 0.0
        for i in range(len(tones)):
            cell.trial_snr[i, j, lane] = 0.0
    for device in group:
        j = 0
        for other in group:
            j += turn[other] < turn[device]
        cluster.device[j] = device
        cluster.urllc += cell.devices[device].urllc
        cluster.target[j] = cell.devices[device].target_bps / cell.head.tone_hz
        for i in range(len(tones)):
            cell.trial_snr[i, j, lane] = snr[device, tones[i]]
    _ask(cell, lane, lane, len(tones))


@inlined
def _ask(cell: Tables, lane: int, c: int, tones: int) -> None:
    trials, cluster = cell.trials, cell.clusters[c]
    trials.lanes, trials.longest = lane + 1, max(tones, trials.longest if lane else 0)
    trials.cluster[lane], trials.tones[lane], trials.urllc[lane] = c, tones, cluster.urllc
    targets, its_targets = trials.target, cluster.target
    for j in range(MAX_CLUSTER_SIZE):
        targets[j, lane] = its_targets[j]


@inlined
def _copy(gains: Floats, tones: Tones, kept: int, snr: Floats, lane: int) -> None:
    for i in range(kept, len(tones)):
        for j in range(snr.shape[1]):
            snr[i, j, lane] = gains[tones[i], j]


@inlined
def offer_prefixes(cell: Tables, c: int, tones: Tones, lanes: int) -> None:
    """Ask about cluster c on the `lanes` longest prefixes of `tones`, the shortest first."""
    trials, cluster = cell.trials, cell.clusters[c]
    trials.lanes, trials.longest = lanes, len(tones)
    for lane in range(WIDTH):
        trials.cluster[lane], trials.tones[lane] = c, len(tones) - lanes + 1 + lane
    store(trials.urllc, broadcast(cluster.urllc))
    for j in range(cell.snr.shape[2]):
        store(trials.target[j], broadcast(cluster.target[j]))
        for i in range(len(tones)):
            store(cell.trial_snr[i, j], broadcast(cell.snr[c, tones[i], j]))


@spliced
def offer_truth(cell: Tables, lane: int, c: int, tones: Tones) -> None:
    """Like `offer`, for `solve_truth`."""
    _ask(cell, lane, c, len(tones))
    _copy(cell.snr[c], tones, 0, cell.trial_snr, lane)
    if cell.head.estimated:
        _copy(cell.truth[c], tones, 0, cell.trial_truth, lane)


@inlined
def solve(cell: Tables) -> None:
    """Answer with what the scheduler expects."""
    solve_in(cell, cell.trial_snr)


@spliced
def solve_truth(cell: Tables) -> None:
    """Answer with what happens."""
    truth = cell.trial_truth if cell.head.estimated else cell.trial_snr
    cell.trials.derating = 1.0
    raise_if(call_address(cell.head.solver, (cell, cell.trial_snr, truth)))


@inlined
def solve_in(cell: Tables, snr: Floats) -> None:
    """Like `solve`, with `snr` for `trial_snr`. Ctrl-C is raised from here."""
    cell.trials.derating = 1.0 / cell.head.margin
    raise_if(call_address(cell.head.solver, (cell, snr, snr)))


@inlined
def allow_interrupt() -> None:
    """Raise a Ctrl-C that has come. It is for long stretches of work without a `solve`."""
    raise_if(run_signal_handlers())


@inlined
def collect(cell: Tables, lane: int, value: Record) -> None:
    """Copy one lane's answer to a VALUE record."""
    trials = cell.trials
    value.reward, value.sum_rate = trials.reward[lane], trials.sum_rate[lane]
    value.penalty, value.shortfall = trials.penalty[lane], trials.shortfall[lane]
    value.missed_urllc, value.missed_mmtc = trials.missed_urllc[lane], trials.missed_mmtc[lane]
    for j in range(len(value.rate)):
        value.rate[j] = trials.rate[j, lane]
