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

CLUSTERINGS = ("urllc-first", "near-far", "blocks", "random", "half-urllc")


def mean_gain(snr: Floats, budget_dbm: Floats) -> Floats:
    """Return the mean over the tones of |h| = sqrt(snr / budget), up to a common factor."""
    return np.sqrt(snr).mean(axis=1) * 10 ** (-budget_dbm / 20)


def urllc_first_list(gain: Floats, urllc: Bools) -> Ints:
    """Return the URLLC devices, strongest first, and then the mMTC devices likewise."""
    return np.lexsort((-gain, ~urllc))


def by_rule(
    rule: str, snr: Floats, budget_dbm: Floats, urllc: Bools, clusters: int, size: int
) -> Groups:
    """Return the groups of a named rule. All order a cluster's members as the paper does."""
    gain = mean_gain(snr, budget_dbm)
    listed = urllc_first_list(gain, urllc)
    if rule == "urllc-first":  # the paper's: deal that list round the clusters like cards
        cluster_of = _turns(listed) % clusters
    elif rule == "near-far":  # deal all devices by gain, whatever their type
        cluster_of = _turns(np.argsort(-gain, kind="stable")) % clusters
    elif rule == "blocks":  # cut the list into runs of K
        cluster_of = _turns(listed) // size
    elif rule == "random":  # deal them shuffled
        cluster_of = np.random.default_rng(fingerprint(snr)).permutation(len(snr)) % clusters
    elif rule == "half-urllc":  # keep half the clusters free for the strongest mMTC devices
        cluster_of = _half_urllc(int(urllc.sum()), len(snr), clusters, size)[_turns(listed)]
    else:
        raise unknown("clustering", rule, CLUSTERINGS)
    return grouped(cluster_of, listed, clusters)


def _half_urllc(urllc: int, devices: int, clusters: int, size: int) -> Ints:
    """Return the cluster for each place in the URLLC-first list.

    The URLLC devices are dealt round half the clusters, or as many more as they need. Each mMTC
    device then joins the cluster with the fewest members, the first of equals.
    """
    dealt = np.arange(urllc) % max(-(-clusters // 2), -(-urllc // size))
    _, free = np.nonzero(np.arange(size)[:, None] >= np.bincount(dealt, minlength=clusters))
    return np.concatenate([dealt, free[: devices - urllc]])


def grouped(cluster_of: Ints, listed: Ints, clusters: int) -> Groups:
    """Return each cluster's devices, in the order in which they are `listed`."""
    groups: Groups = [[] for _ in range(clusters)]
    for device, c in zip(listed.tolist(), cluster_of[listed].tolist(), strict=True):
        groups[c].append(device)
    return groups


def seated(seats: Ints, clusters: int) -> Groups:
    """Return the groups for `seats[device]`, a cluster and a rank. A cluster of -1 is no seat."""
    order = np.argsort(seats[:, 1], kind="stable")
    return grouped(seats[:, 0], order[seats[order, 0] >= 0], clusters)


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
