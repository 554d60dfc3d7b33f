"""Playing a TTI one tone at a time."""

from nomagym.arrays import Bools, Floats, Floats32, Ints, Records
from nomagym.kernels.assigning import accept_tone, add_up, appraise, settle
from nomagym.kernels.features import write_features
from nomagym.kernels.intrinsics import prefetch
from nomagym.kernels.jit import inlined, kernel
from nomagym.kernels.layout import Tables, at, occupied
from nomagym.kernels.merit import Outlook, outlook_at, score_tones
from nomagym.kernels.plan import replan
from nomagym.kernels.trials import offer_truth, solve_truth


@kernel
def begin_ttis(
    tables: Tables,
    outlooks: Outlook,
    rows: Ints,
    owed: Floats,
    observations: Floats32,
    width: int,
) -> None:
    """Prepare freshly clustered rows. Each is `owed` the reward of an empty assignment."""
    for row in rows:
        cell, outlook = at(tables, row, rows[0]), outlook_at(outlooks, row, rows[0])
        owed[row] = appraise(cell)
        score_tones(cell, outlook)
        outlook.wanted[:] = 0
        for c in range(occupied(cell.head)):
            prospect = outlook.prospects[c]
            prospect.tones, prospect.least_penalty = 0, 0.0
            prospect.least_penalty = replan(cell, outlook, c, cell.head.tone, cell.head.tones)
        write_features(cell, outlook, observations[row, : len(cell.clusters) * width], width)


@inlined
def _give(cell: Tables, outlook: Outlook, c: int) -> float:
    """Give the current tone to cluster c, and return the true change in the reward."""
    cluster, prospect = cell.clusters[c], outlook.prospects[c]
    gain = cluster.trial.reward - cluster.now.reward
    if cell.head.estimated:
        for added in range(2):
            offer_truth(cell, added, c, cell.held[c, : cluster.held + added])
        solve_truth(cell)
        gain = cell.trials.reward[1] - cell.trials.reward[0]
    accept_tone(cluster)
    prospect.stale = True
    return gain


@inlined
def _warm(tables: Tables, outlooks: Outlook, row: int) -> None:
    """Start loading what a row's step will read: in a large batch it has left the cache."""
    head = tables.head[row]
    tone = min(head.tone + 1, head.tones - 1)
    for c in range(occupied(head)):
        prefetch(tables.snr[row, c, tone])
        prefetch(tables.held[row, c])
        prefetch(outlooks.standings[row, tone, c:])
        prefetch(tables.clusters[row, c:])
        prefetch(outlooks.prospects[row, c:])
    for i in range(head.devices if head.tti_s else 0):
        prefetch(tables.devices[row, i:])


@kernel
def play_tones(
    tables: Tables,
    outlooks: Outlook,
    rows: Ints,
    actions: Ints,
    owed: Floats,
    sparse: bool,
    rewards: Floats,
    ended: Bools,
    totals: Records,
    observations: Floats32,
    width: int,
) -> bool:
    """Play one tone in each of `rows`, and return whether any TTI ended.

    A row whose TTI ends gets its totals, and no observation.
    """
    any_ended = False
    for row in rows:
        cell, outlook = at(tables, row, rows[0]), outlook_at(outlooks, row, rows[0])
        head = cell.head
        _warm(tables, outlooks, min(row + 1, rows[-1]))
        if actions[row] < occupied(head):
            owed[row] += _give(cell, outlook, actions[row])
        outlook.holder[head.tone] = actions[row]
        head.tone += 1
        ended[row] = head.tone == head.tones
        rewards[row] = 0.0 if sparse else owed[row]
        owed[row] = 0.0
        if ended[row]:
            any_ended = True
            if head.estimated:
                settle(cell)
            add_up(cell, totals[row])
            if sparse:
                rewards[row] = totals[row].reward
        else:
            write_features(cell, outlook, observations[row, : len(cell.clusters) * width], width)
    return any_ended
