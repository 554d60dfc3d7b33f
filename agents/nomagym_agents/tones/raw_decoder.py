"""The decoder of `raw_network`, compiled. In torch, calling its small steps takes most of the time.

A layer is one array: its bias, and then a row of weights for each input.
"""

from typing import Any

import numpy as np

from nomagym.arrays import Floats, Floats32, Ints
from nomagym.engine import allocating, inlined, log
from nomagym_agents.policies.networks import MASKED

_COUNTS, _PARTS = 3, 4  # numbers for how many tones are held, and for a member on a set of them


@inlined
def _add_product(layer: Floats32, inputs: Floats32, outputs: Floats32) -> None:
    """Add layer(inputs) to `outputs`. Four rows at a time spare most of the loads and stores."""
    for j in range(len(outputs)):
        outputs[j] += layer[0, j]
    whole = len(inputs) - len(inputs) % 4
    for i in range(0, whole, 4):
        a, b, c, d = inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]
        of_a, of_b, of_c, of_d = layer[i + 1], layer[i + 2], layer[i + 3], layer[i + 4]
        for j in range(len(outputs)):
            outputs[j] += a * of_a[j] + b * of_b[j] + c * of_c[j] + d * of_d[j]
    for i in range(whole, len(inputs)):
        a, of_a = inputs[i], layer[i + 1]
        for j in range(len(outputs)):
            outputs[j] += a * of_a[j]


@inlined
def _clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inlined
def _count(n: int, target: Floats32, logs_needed: Floats, row: Floats32) -> None:
    """Describe a count of n tones. Set ln(n), and each member's ln `_needed`, for one more."""
    row[0], row[1], row[2] = min(n, 1), 2 / (n + 1) - 1, 0.5 * log(n + 1.0)
    logs_needed[-1] = log(n + 1.0)
    for j in range(len(target)):
        logs_needed[j] = log(np.expm1(_clamp(target[j] / (n + 1), 1e-3, 40.0)))


@allocating
def decode_plays(
    cells: Any, layers: Any, noise: Floats32, actions: Ints, held: Floats32, scores: Floats32
) -> None:
    """Fill the last three, which are the arrays of `Plays`. `cells` are those of `Encoded`."""
    log_snr, target, member, present, pairs = cells
    held_layer, second_layer, context_layer, score_layer = layers
    (_, tones, clusters, narrow), size = pairs.shape, member.shape[-1]
    now, added, sinrs = _COUNTS, _COUNTS + _PARTS * size, _COUNTS + 2 * _PARTS * size
    relative, zero = held.shape[-1] > sinrs, np.float32(0)
    first = np.empty((clusters, narrow), np.float32)
    mean, context, last = np.empty((3, narrow), np.float32)
    for i, play in np.ndindex(actions.shape[:2]):
        snr, share = np.exp(log_snr[i]), np.float32(1) / present[i].sum()
        count, rows = np.zeros(clusters, np.int64), np.zeros(held.shape[-2:], np.float32)
        total, logs, logs_needed = np.zeros((3, clusters, size + 1))
        for c in range(clusters):
            _count(0, target[i, 0, c], logs_needed[c], rows[c])
        for tone in range(tones):
            mean[:] = context[:] = 0
            for c in range(clusters):
                row, per_tone = rows[c], 1 / (count[c] + 1)
                for j in range(size):
                    if member[i, 0, c, j]:
                        level = (logs[c, j] + log_snr[i, tone, c, j]) * per_tone
                        spread = log((total[c, j] + snr[tone, c, j]) * per_tone + 1e-12) - level
                        margin = level - logs_needed[c, -1] - logs_needed[c, j]
                        row[added + j] = 2 * _clamp(spread, 0.0, 3.0)
                        row[added + size + j] = 2 * min(target[i, 0, c, j] * per_tone, 1.5)
                        row[added + 2 * size + j] = 0.7 * _clamp(margin, -1.5, 2.5)
                        row[added + 3 * size + j] = 0.25 * _clamp(margin, -4.0, 12.0)
                        if relative:
                            row[sinrs + size + j] = 0.3 * min(logs_needed[c, j], 12.0)
                _copy(row, held[i, play, tone, c])
                own, weight = first[c], share * present[i, 0, c, 0]
                _copy(pairs[i, tone, c], own)
                _add_product(held_layer, row, own)
                for k in range(narrow):
                    own[k] = max(own[k], zero)
                    mean[k] += weight * own[k]
            _add_product(context_layer, mean, context)

            chosen, best = 0, -np.inf
            for c in range(clusters):
                _copy(context, last)
                _add_product(second_layer, first[c], last)
                score = score_layer[0, 0]
                for k in range(narrow):
                    score += score_layer[1 + k, 0] * max(last[k], zero)
                scores[i, play, tone, c] = 4 * score if present[i, 0, c, 0] else MASKED
                noisy = scores[i, play, tone, c] + noise[i, play, tone, c]
                if noisy > best:
                    chosen = c
                    best = noisy

            actions[i, play, tone], row = chosen, rows[chosen]
            count[chosen] += 1
            for j in range(size):
                total[chosen, j] += snr[tone, chosen, j]
                logs[chosen, j] += log_snr[i, tone, chosen, j]
            _copy(row[added:sinrs], row[now:added])  # what it would hold, it now does
            _copy(row[sinrs + size :], row[sinrs:])
            _count(count[chosen], target[i, 0, chosen], logs_needed[chosen], row)


@inlined
def _copy(source: Floats32, destination: Floats32) -> None:
    for k in range(len(source)):
        destination[k] = source[k]
