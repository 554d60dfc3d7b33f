"""Clusters: which devices share tones, and in which order they are decoded.

`groups[c]` lists the devices of cluster c, the first-decoded first. Arrays are [device].
"""

import numbers
import zlib
from typing import Any

import numpy as np

from nomagym.arrays import Bools, Floats, Ints
from nomagym.errors import InputError, unknown

Groups = list[list[int]]

CLUSTERINGS = ("urllc-first", "near-far", "blocks", "random")


def mean_gain(snr: Floats, budget_dbm: Floats) -> Floats:
    """Return the mean over the tones of |h| = sqrt(snr / budget), up to a common factor."""
    return np.sqrt(snr).mean(axis=1) * 10 ** (-budget_dbm / 20)


def by_rule(
    rule: str, snr: Floats, budget_dbm: Floats, urllc: Bools, clusters: int, size: int
) -> Groups:
    """Return the groups of a named rule. All order a cluster's members as the paper does."""
    weakness = -mean_gain(snr, budget_dbm)
    listed = np.lexsort((weakness, ~urllc))  # URLLC, strongest first; then mMTC likewise
    if rule == "urllc-first":  # the paper's: deal that list round the clusters like cards
        cluster_of = _turns(listed) % clusters
    elif rule == "near-far":  # deal all devices by gain, whatever their type
        cluster_of = _turns(np.argsort(weakness, kind="stable")) % clusters
    elif rule == "blocks":  # cut the list into runs of K
        cluster_of = _turns(listed) // size
    elif rule == "random":  # deal them shuffled
        cluster_of = np.random.default_rng(fingerprint(snr)).permutation(len(snr)) % clusters
    else:
        raise unknown("clustering", rule, CLUSTERINGS)
    groups: Groups = [[] for _ in range(clusters)]
    for device, c in zip(listed.tolist(), cluster_of[listed].tolist(), strict=True):
        groups[c].append(device)
    return groups


def _turns(order: Ints) -> Ints:
    """Return each device's position in `order`."""
    return np.argsort(order)


def fingerprint(snr: Floats) -> int:
    """Return a seed that depends on the SNRs alone, to single precision."""
    return zlib.crc32(snr.astype(np.float32).data)


def checked_groups(name: str, groups: Any, urllc: Bools, clusters: int, size: int) -> Groups:
    """Return `groups` as `clusters` lists, each with its URLLC members moved to the front."""
    try:
        listed = [list(group) for group in groups]
    except TypeError:
        raise InputError(f"{name} is not a list of groups, such as [[0, 2], [1, 3]]") from None
    if any(listed[clusters:]):
        raise InputError(
            f"{name} has {len(listed)} groups, and the cell has {clusters} clusters; allow more "
            "with the setting clusters, or a Cell's cluster_count"
        )
    missing = set(range(len(urllc)))
    for c, group in enumerate(listed):
        if len(group) > size:
            raise InputError(
                f"{name} has {len(group)} devices in group {c}; max_cluster_size is {size}"
            )
        for device in group:
            whole = isinstance(device, numbers.Integral) and not isinstance(device, bool)
            if not whole or not 0 <= device < len(urllc):
                raise InputError(
                    f"{name} has {device!r} in group {c}; expected whole device numbers from 0 "
                    f"to {len(urllc) - 1}"
                )
            if device not in missing:
                raise InputError(f"{name} repeats device {device}; each belongs in one group")
            missing.remove(device)
    if missing:
        raise InputError(f"{name} omits device {min(missing)}; each belongs in one group")
    padded = (listed + [[]] * clusters)[:clusters]
    return [sorted(map(int, group), key=lambda device: not urllc[device]) for group in padded]
