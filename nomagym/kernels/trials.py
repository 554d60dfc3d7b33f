"""Asking what clusters would achieve on sets of tones, `WIDTH` questions at a time.

`offer` fills lanes 0, 1, ... in turn, `solve` answers them all, and `collect` reads one. The answer
in a lane never depends on the other lanes.
"""

from collections.abc import Sequence

from nomagym.arrays import Floats
from nomagym.kernels.intrinsics import call_address
from nomagym.kernels.jit import inlined, spliced
from nomagym.kernels.lanes import WIDTH, broadcast, store
from nomagym.kernels.layout import Record, Tables, Tones


@inlined
def offer(cell: Tables, lane: int, c: int, tones: Tones) -> None:
    """Ask in `lane` about cluster c on `tones`."""
    _offer_from(cell, lane, c, tones, 0)


@inlined
def offer_again(cell: Tables, lane: int, c: int, tones: Tones) -> None:
    """Like `offer`, where this lane of `trial_snr` still holds all of `tones` but the last."""
    _offer_from(cell, lane, c, tones, len(tones) - 1)


@inlined
def _offer_from(cell: Tables, lane: int, c: int, tones: Tones, first: int) -> None:
    trials, cluster, size = cell.trials, cell.clusters[c], cell.snr.shape[2]
    trials.lanes, trials.longest = lane + 1, max(len(tones), trials.longest if lane else 0)
    trials.cluster[lane], trials.tones[lane], trials.urllc[lane] = c, len(tones), cluster.urllc
    if size == 4:  # the usual size gets loops that unroll
        _copy_members(cell, lane, c, tones, first, (0, 1, 2, 3))
    else:
        _copy_members(cell, lane, c, tones, first, range(size))


@inlined
def _copy_members(
    cell: Tables, lane: int, c: int, tones: Tones, first: int, members: Sequence[int]
) -> None:
    for j in members:
        cell.trials.target[j, lane] = cell.clusters[c].target[j]
    for i in range(first, len(tones)):
        gains, slots = cell.snr[c, tones[i]], cell.trial_snr[i]
        for j in members:
            slots[j, lane] = gains[j]


@spliced
def with_trial_snr(cell: Tables, trial_snr: Floats) -> Tables:
    """Return the cell with another `trial_snr`, so that offers can be kept for `offer_again`."""
    return Tables(
        cell.head,
        cell.devices,
        cell.clusters,
        cell.snr,
        cell.truth,
        cell.held,
        cell.trials,
        trial_snr,
        cell.trial_truth,
        cell.trial_share,
        cell.trial_heard,
    )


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


@inlined
def offer_truth(cell: Tables, lane: int, c: int, tones: Tones) -> None:
    """Like `offer`, for `solve_truth`."""
    offer(cell, lane, c, tones)
    for i in range(len(tones) if cell.head.estimated else 0):
        for j in range(cell.snr.shape[2]):
            cell.trial_truth[i, j, lane] = cell.truth[c, tones[i], j]


@inlined
def _call_solver(cell: Tables, on_truth: bool) -> None:
    trials = cell.trials
    for lane in range(WIDTH):
        trials.tones[lane] *= lane < trials.lanes
    truth = cell.trial_truth if on_truth else cell.trial_snr
    arrays = (
        cell.clusters,
        cell.devices,
        cell.trial_snr,
        truth,
        cell.trial_share,
        cell.trial_heard,
    )
    call_address(cell.head.solver, (cell.head, trials, *arrays, cell.snr.shape[2]))


@inlined
def solve(cell: Tables) -> None:
    """Answer with what the scheduler expects."""
    _call_solver(cell, False)


@inlined
def solve_truth(cell: Tables) -> None:
    """Answer with what happens: powers set from the estimate, and rates from the truth."""
    _call_solver(cell, cell.head.estimated)


@inlined
def collect(cell: Tables, lane: int, value: Record) -> None:
    """Copy one lane's answer to a VALUE record."""
    trials = cell.trials
    value.reward, value.sum_rate = trials.reward[lane], trials.sum_rate[lane]
    value.penalty, value.shortfall = trials.penalty[lane], trials.shortfall[lane]
    value.missed_urllc, value.missed_mmtc = trials.missed_urllc[lane], trials.missed_mmtc[lane]
    for j in range(len(value.rate)):
        value.rate[j] = trials.rate[j, lane]
