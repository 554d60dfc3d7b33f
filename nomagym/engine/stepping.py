"""Playing a TTI one tone at a time. Rewards gather in `head.owed` until a step pays them."""

from nomagym.arrays import Ints
from nomagym.engine.assigning import appraise, labelled
from nomagym.engine.layout import Directory, Tables, at
from nomagym.engine.simd.jit import inlined, kernel
from nomagym.engine.trials import offer_truth, solve_truth


@kernel
def begin_ttis(directory: Directory, rows: Ints) -> None:
    """Owe each freshly seated row the reward of an empty assignment."""
    for row in rows:
        cell = at(directory, row, rows[0])
        cell.head.owed = appraise(cell)
        for c in range(cell.head.occupied):
            cell.clusters[c].earned = cell.clusters[c].now.reward


@inlined
def earn_tone(cell: Tables, c: int) -> None:
    """Owe what the current tone truly adds to cluster c's reward. The cluster does not keep it."""
    cluster = cell.clusters[c]
    cell.held[c, cluster.held] = cell.head.tone
    offer_truth(cell, 0, c, cell.held[c, : cluster.held + 1])
    solve_truth(cell)
    cell.head.owed += cell.trials.reward[0] - cluster.earned
    cluster.earned = cell.trials.reward[0]


@kernel
def earn_tones(directory: Directory, rows: Ints, actions: Ints) -> None:
    """Call `earn_tone` for each row's action."""
    for row in rows:
        cell = at(directory, row, rows[0])
        c = labelled(cell, actions[row])
        if c >= 0:
            earn_tone(cell, c)


@inlined
def end_step(cell: Tables, action: int) -> float:
    """Note who got the current tone, move on to the next, and return what is owed."""
    head = cell.head
    reward, head.owed = head.owed, 0.0
    cell.holder[head.tone] = action
    head.tone += 1
    return reward
