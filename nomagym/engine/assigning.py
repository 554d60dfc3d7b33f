"""Giving tones to clusters, and keeping up what each cluster expects of them."""

from nomagym.arrays import Ints
from nomagym.engine.layout import Record, Tables
from nomagym.engine.simd.jit import inlined
from nomagym.engine.simd.lanes import WIDTH
from nomagym.engine.trials import collect, offer, solve


@inlined
def labelled(cell: Tables, label: int) -> int:
    """Return the cluster in use that has this label, or -1."""
    return cell.by_label[label] if 0 <= label < len(cell.by_label) else -1


@inlined
def hold(cell: Tables, c: int, tone: int) -> None:
    """Add a tone to cluster c's. A tone given to no cluster in use is wasted."""
    if 0 <= c < cell.head.occupied:
        cell.held[c, cell.clusters[c].held] = tone
        cell.clusters[c].held += 1


@inlined
def place(cell: Tables, assignment: Ints) -> None:
    """Set every cluster's tones."""
    for c in range(cell.head.occupied):
        cell.clusters[c].held = 0
    for tone in range(len(assignment)):
        hold(cell, assignment[tone], tone)


@inlined
def appraise(cell: Tables) -> float:
    """Set every cluster's `now` to what it expects of its tones, and return the total reward."""
    reward = 0.0
    for first in range(0, cell.head.occupied, WIDTH):
        clusters = range(first, min(first + WIDTH, cell.head.occupied))
        for c in clusters:
            offer(cell, c - first, c, cell.held[c, : cell.clusters[c].held])
        solve(cell)
        for c in clusters:
            collect(cell, c - first, cell.clusters[c].now)
            reward += cell.clusters[c].now.reward
    return reward


@inlined
def try_tone(cell: Tables, tone: int) -> None:
    """Set every cluster's `trial` to what it expects with `tone` added."""
    for first in range(0, cell.head.occupied, WIDTH):
        clusters = range(first, min(first + WIDTH, cell.head.occupied))
        for c in clusters:
            cell.held[c, cell.clusters[c].held] = tone
            offer(cell, c - first, c, cell.held[c, : cell.clusters[c].held + 1])
        solve(cell)
        for c in clusters:
            collect(cell, c - first, cell.clusters[c].trial)


@inlined
def accept_tone(cluster: Record) -> None:
    """Let a cluster keep the tone of its last `try_tone`."""
    now, trial = cluster.now, cluster.trial
    cluster.held += 1
    now.reward, now.sum_rate = trial.reward, trial.sum_rate
    now.penalty, now.shortfall = trial.penalty, trial.shortfall
    now.missed_urllc, now.missed_mmtc = trial.missed_urllc, trial.missed_mmtc
    for j in range(len(now.rate)):
        now.rate[j] = trial.rate[j]
