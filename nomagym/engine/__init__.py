"""The compiled twin of `nomagym.model`. The names here are all that a compiled baseline needs.

    batch = CellBatch.of([cell])        checks the cell, and lays it out
    batch.run(my_kernel, ...)           calls `my_kernel(directory, ...)`
    batch.labels(clusters)              turns the kernel's cluster numbers into the cell's

A `@kernel` begins with `cell = at(directory, 0, 0)`, which gives it the `Tables`. It then asks what
clusters would achieve on sets of tones, `WIDTH` questions at a time: `offer`, then `solve`, then
read `cell.trials`. `place`, `appraise`, `try_tone` and `accept_tone` do that for all clusters.
`offer_group` asks about devices that are not a cluster yet. `solve` answers with what a
scheduler expects, under any margin, and `solve_truth` with what happens.

Inside the engine a rate is in bit/s/Hz summed over tones: bit/s divided by the tone width.
"""

from nomagym.engine.assigning import accept_tone, appraise, place, try_tone
from nomagym.engine.batch import COMPILED_RULES, CellBatch
from nomagym.engine.layout import Directory, Record, Tables, at
from nomagym.engine.reward import oldest_bits, sent_bits
from nomagym.engine.simd.jit import allocating, inlined, kernel
from nomagym.engine.simd.lanes import WIDTH
from nomagym.engine.simd.maths import LN2, log, uniform
from nomagym.engine.trials import allow_interrupt, offer, offer_group, solve, solve_truth

__all__ = [
    "COMPILED_RULES",
    "LN2",
    "WIDTH",
    "CellBatch",
    "Directory",
    "Record",
    "Tables",
    "accept_tone",
    "allocating",
    "allow_interrupt",
    "appraise",
    "at",
    "inlined",
    "kernel",
    "log",
    "offer",
    "offer_group",
    "oldest_bits",
    "place",
    "sent_bits",
    "solve",
    "solve_truth",
    "try_tone",
    "uniform",
]
