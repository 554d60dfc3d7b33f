"""What the look-ahead features keep between steps."""

from typing import Annotated, NamedTuple

import numpy as np

from nomagym.arrays import Floats, Floats32, Records, aligned_zeros
from nomagym.engine.batch import CellBatch
from nomagym.engine.layout import Record, Tones, record
from nomagym.engine.simd.lanes import WIDTH
from nomagym.engine.simd.views import Table, View
from nomagym.limits import MAX_CLUSTER_SIZE
from nomagym.observations.lookahead.leftover import MEASURES

# One cluster's plan, and what does not change within a TTI.
PLAN = record(
    tone=(np.uint16, (WIDTH,)),
    tones=np.int32,
    next_tone=np.int32,  # the first of them to come up
    stale=np.bool_,
    surplus=np.float64,
    penalty=np.float64,
    least_penalty=np.float64,
    worst_merit=np.float64,
    surplus_with=np.float64,  # if the cluster gets the current tone
    penalty_with=np.float64,
    tightness=np.float32,
    lead_ease=np.float32,  # the log of the first member's mean SNR over what it needs
    bulk_rate=np.float32,  # per tone, if the cluster took many
    free_rate=np.float32,  # the same, if no member had to hold back for another
    tone_rate=(np.float32, (MAX_CLUSTER_SIZE,)),  # of a member alone on an average tone
    leftover=(np.float32, (2, 2, MEASURES)),  # now and after; see `leftover.py`
)

# One tone as one cluster sees it. A lead is over the best tone to come; a rank counts better ones.
TONE_SCORE = record(
    merit=np.float32,
    merit_lead=np.float32,
    merit_rank=np.float32,
    edge_lead=np.float32,
    edge_rank=np.float32,
    lead_fade=np.float32,  # the log of the first member's SNR over its mean
)

_LANES = (np.float64, (WIDTH,))
_MEMBER_LANES = (np.float64, (MAX_CLUSTER_SIZE, WIDTH))

# The working of `merit.py`, with a cluster in each lane.
WORKING = record(
    mean_snr=_MEMBER_LANES,
    need_one=_MEMBER_LANES,  # the SNR that a member needs on one flat tone
    need_few=_MEMBER_LANES,  # and on several
    bearable_one=_MEMBER_LANES,  # 1 over the SINR that it needs on one
    bearable_few=_MEMBER_LANES,
    weight=_MEMBER_LANES,  # of its log SNR in a tone's merit
    tone_rate=_MEMBER_LANES,
    **dict.fromkeys(("bulk_rate", "free_rate", "tightness", "lead_ease", "place"), _LANES),
    **dict.fromkeys(TONE_SCORE.names or (), _LANES),
)


class Lookahead(NamedTuple):
    """Each array has a leading axis of rows, which `ahead_at` removes."""

    plans: Annotated[Records, Table(PLAN, 1)]  # [cluster]
    scores: Annotated[Records, Table(TONE_SCORE, 2)]  # [tone, cluster]
    order: Annotated[Tones, Table(np.uint16, 2)]  # [cluster, i]: the tones by falling merit
    # [cluster // WIDTH, i, member, cluster % WIDTH]: the SNRs on the tones held
    kept: Annotated[Floats, Table(np.float64, 4)]
    price: Annotated[Floats, Table(np.float64, 1)]  # [tone]
    price_ahead: Annotated[Floats, Table(np.float64, 1)]  # [tone]: the mean from this tone on
    wanted: Annotated[Records, Table(np.int32, 1)]  # [tone]: how many plans count on it
    working: Annotated[Record, Table(WORKING, 0, per_thread=True)]
    merits: Annotated[Floats, Table(np.float64, 2, per_thread=True)]  # [tone, lane]
    edges: Annotated[Floats, Table(np.float64, 2, per_thread=True)]
    stand_ins: Annotated[Records, Table(np.int32, 1, per_thread=True)]  # [cluster]
    scales: Annotated[Floats32, Table(np.float32, 1, per_thread=True)]  # [cluster x column]


AHEAD = View(Lookahead)
ahead_at = AHEAD.maker()


def new_lookahead(batch: CellBatch, scales: Floats32) -> Lookahead:
    """Return the state for a batch, whose rows of features have these scales."""
    rows, clusters, tones = batch.rows, batch.clusters, batch.tones
    return Lookahead(
        plans=np.zeros((rows, clusters), PLAN),
        scores=np.zeros((rows, tones, clusters), TONE_SCORE),
        order=np.zeros((rows, clusters, tones), np.uint16),
        kept=aligned_zeros((rows, -(-clusters // WIDTH), tones, batch.size, WIDTH)),
        price=np.zeros((rows, tones)),
        price_ahead=np.zeros((rows, tones)),
        wanted=np.zeros((rows, tones), np.int32),
        working=aligned_zeros((rows,), WORKING),
        merits=aligned_zeros((rows, tones, WIDTH)),
        edges=aligned_zeros((rows, tones, WIDTH)),
        stand_ins=np.zeros((rows, clusters), np.int32),
        scales=np.tile(scales, (rows, clusters)),
    )
