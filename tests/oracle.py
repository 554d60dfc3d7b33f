"""Slow, plain statements of the model, and cells to try them on."""

import itertools

import numpy as np
from hypothesis import strategies as st

import nomagym


def sample(preset="paper", seed=0, **settings):
    return nomagym.load_scenario(preset, **settings).sample(np.random.default_rng(seed))


def random_assignment(cell, seed=0):
    return np.random.default_rng(seed).integers(cell.cluster_count, size=cell.tones)


def one_cluster(snr, target_bps, urllc, tone_hz=1000.0, **options):
    return nomagym.Cell(snr, target_bps, urllc, tone_hz, len(snr), **options)


def rates(cell, share):
    """The uplink SIC formula, device by device."""
    received = share * (cell.snr if cell.true_snr is None else cell.true_snr)
    rate = np.zeros(cell.devices)
    for members in cell.clusters:
        for rank, device in enumerate(members):
            later, earlier = received[members[rank + 1 :]], received[members[:rank]]
            heard = 1 + later.sum(axis=0) + cell.rules.sic_residual * earlier.sum(axis=0)
            bits = np.log1p(received[device] / heard) / np.log(2)
            rate[device] = np.minimum(bits, cell.rules.max_bps_per_hz or np.inf).sum()
    return rate * cell.tone_hz


def admitted(cell, members, tones, margin=1.0):
    """The members that `convex` must admit: every set is tried at its least powers."""
    snr, n = cell.snr[np.ix_(members, tones)], len(tones)
    urllc, target = cell.urllc[members], cell.target_bps[members]
    with np.errstate(all="ignore"):
        spread = snr.mean(axis=1) / np.exp(np.log(snr).mean(axis=1))
        g = np.expm1(np.log(2) * target / (n * cell.tone_hz)) * spread * (1 + 1e-9) * margin
    g, cap = np.where(target > 0, g, 0), snr.mean(axis=1) / n

    def feasible(chosen):
        later = 0.0
        for j in reversed(range(len(members))):
            need = g[j] * (1 + later) if chosen[j] else 0.0
            if not need <= cap[j]:
                return False
            later += cap[j] if urllc[j] else need
        return True

    sets = filter(feasible, itertools.product([True, False], repeat=len(members)))
    best = max(sets, key=lambda chosen: (np.sum(urllc & chosen), sum(chosen), chosen))
    return list(itertools.compress(members, best))


def random_groups(cell, seed=0):
    """Put the devices in random seats, which may leave any cluster empty."""
    size = cell.max_cluster_size
    seats = np.random.default_rng(seed).permutation(cell.cluster_count * size).reshape(-1, size)
    return [[int(device) for device in row if device < cell.devices] for row in seats]


def brute_force(cell):
    choices = itertools.product(range(cell.cluster_count), repeat=cell.tones)
    return max(nomagym.score(cell, choice).reward for choice in choices)


@st.composite
def cells(draw, most_devices=12, most_tones=8, lowest=-3, highest=22):
    """Cells with SNRs of 10^lowest to 10^highest, and now and then a zero SNR or target."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    devices, tones = draw(st.integers(1, most_devices)), draw(st.integers(1, most_tones))
    low, high = sorted(draw(st.tuples(*[st.integers(lowest, highest)] * 2)))
    fading = rng.exponential(size=(devices, tones)) if draw(st.booleans()) else np.ones(tones)
    snr = np.clip(
        10 ** rng.uniform(low, high, (devices, 1)) * fading, 10.0**lowest, 10.0 ** max(highest, 22)
    )
    snr *= rng.random(snr.shape) > draw(st.sampled_from([0, 0, 0.1]))
    target_bps = 10 ** rng.uniform(2, 4.5, devices) * (rng.random(devices) > 0.1)
    urllc = rng.random(devices) < draw(st.sampled_from([0, 0.25, 0.6, 1]))
    return nomagym.Cell(snr, target_bps, urllc, 3750.0, draw(st.integers(1, 8)))


@st.composite
def clustered_cells(draw, **sizes):
    """`cells` with mixed budgets and spare clusters, under a named rule or given groups."""
    cell, seed = draw(cells(**sizes)), draw(st.integers(0, 2**32))
    cell.budget_dbm = np.random.default_rng(seed).choice([14, 20, 23], cell.devices)
    cell.cluster_count += draw(st.sampled_from([0, 0, 1]))
    rules = [
        "urllc-first",
        "near-far",
        "blocks",
        "random",
        "half-urllc",
        *[random_groups(cell, seed)] * 3,
    ]
    return cell.with_clusters(draw(st.sampled_from(rules)))
