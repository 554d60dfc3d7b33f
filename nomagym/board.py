"""A batch of clustered cells in the kernels' layout, and the way in and out of it."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from nomagym.arrays import Floats, Ints, aligned_zeros
from nomagym.errors import InputError
from nomagym.kernels import layout
from nomagym.kernels.clustering import form_clusters
from nomagym.kernels.lanes import WIDTH
from nomagym.kernels.reward import solver
from nomagym.limits import MAX_BATCH_CHANNELS
from nomagym.power.bridge import Bridge
from nomagym.rules import Rules

if TYPE_CHECKING:
    from nomagym.cell import Cell

Result = TypeVar("Result")

COMPILED_RULES = {
    "convex": layout.CONVEX,
    "equal": layout.EQUAL,
    "waterfilling": layout.WATERFILLING,
}


class Board:
    """Room for `rows` cells of up to `clusters` clusters of `size` members, under one `rules`."""

    def __init__(self, rows: int, clusters: int, size: int, tones: int, rules: Rules) -> None:
        if rows * clusters * size * tones > MAX_BATCH_CHANNELS:
            raise InputError(
                f"{rows:,} cells of {clusters * size:,} devices on {tones:,} tones is too large: "
                f"the limit on their product is {MAX_BATCH_CHANNELS:,}"
            )
        self.rows, self.clusters, self.size, self.tones = rows, clusters, size, tones
        self.rules = rules
        self.tables = layout.Tables(
            head=np.zeros(rows, layout.HEAD),
            devices=np.zeros((rows, clusters * size), layout.DEVICE),
            clusters=np.zeros((rows, clusters), layout.CLUSTER),
            snr=np.zeros((rows, clusters, tones, size)),
            truth=np.zeros((rows, clusters, tones, size)),  # costs no memory until written
            held=np.zeros((rows, clusters, tones), np.uint16),
            trials=aligned_zeros((rows,), layout.TRIALS),
            trial_snr=aligned_zeros((rows, tones, size, WIDTH)),
            trial_truth=aligned_zeros((rows, tones, size, WIDTH)),
            trial_share=aligned_zeros((rows, tones, size, WIDTH)),
            trial_heard=aligned_zeros((rows, tones, WIDTH)),
        )
        self.tables.trials["bench"] = np.arange(rows)
        self.head = head = self.tables.head
        head["row"], head["tones"], head["ttis"] = np.arange(rows), tones, 1
        head["urllc_penalty"], head["mmtc_penalty"] = rules.urllc_penalty, rules.mmtc_penalty
        head["charge_shortfall"] = rules.penalty == "shortfall"
        head["sic_residual"] = rules.sic_residual
        head["max_sinr"] = math.expm1(math.log(2) * (rules.max_bps_per_hz or math.inf))
        self._connect_power_rule()

    @classmethod
    def of(
        cls, cells: Sequence["Cell"], rules: Rules | None = None, clusters: int = 0, size: int = 0
    ) -> Self:
        """Return a board holding `cells`, which share their number of tones and their rules.

        It has room for at least `clusters` clusters of `size` members.
        """
        board = cls(
            len(cells),
            max(clusters, *(cell.cluster_count for cell in cells)),
            max(size, *(cell.max_cluster_size for cell in cells)),
            cells[0].tones,
            rules or cells[0].rules,
        )
        board.put(np.arange(len(cells)), cells)
        return board

    def run(self, kernel: Callable[..., Result], *arguments: Any) -> Result:
        """Call a kernel on the tables, and raise whatever the power rule raised meanwhile."""
        result = kernel(self.tables, *arguments)
        if self._bridge is not None:
            self._bridge.check()
        return result

    @property
    def compiled(self) -> bool:
        """Whether the power rule runs without Python."""
        return self._bridge is None

    def put(self, rows: Ints, cells: Sequence["Cell"]) -> None:
        """Load a cell into each of `rows`."""
        head = self.head
        head["devices"][rows] = [cell.devices for cell in cells]
        head["least_clusters"][rows] = [cell.cluster_count for cell in cells]
        head["max_cluster_size"][rows] = [cell.max_cluster_size for cell in cells]
        head["tone_hz"][rows] = [cell.tone_hz for cell in cells]
        head["tti_s"][rows] = [cell.queues.tti_s if cell.queues else 0.0 for cell in cells]
        head["estimated"][rows] = [cell.true_snr is not None for cell in cells]
        for row, cell in zip(rows, cells, strict=True):
            devices = self.tables.devices[row, : cell.devices]
            devices["id"], devices["mean_snr"] = np.arange(cell.devices), 1.0
            devices["urllc"], devices["target_bps"] = cell.urllc, cell.target_bps
            devices["budget_mw"] = 10 ** (cell.budget_dbm / 10)
            if cell.queues is not None:
                for name in layout.QUEUE.names or ():
                    devices["queue"][name] = getattr(cell.queues, name)
        snr = truth = np.concatenate([cell.snr for cell in cells])
        if any(cell.true_snr is not None for cell in cells):
            truth = np.concatenate([c.snr if c.true_snr is None else c.true_snr for c in cells])
        form_clusters(self.tables, rows, snr, truth)

    def members(self, row: int) -> list[list[int]]:
        """Return each cluster's devices, in decoding order."""
        clusters = self.tables.clusters[row, : self.head["clusters"][row]]
        pairs = zip(clusters["device"].tolist(), clusters["size"].tolist(), strict=True)
        return [devices[:size] for devices, size in pairs]

    def by_device(self, row: int, table: Floats) -> Floats:
        """Return one row of `snr` or `truth` as [device, tone]."""
        clusters = self.tables.clusters[row]
        c, member = np.nonzero(np.arange(self.size) < clusters["size"][:, None])
        matrix = np.empty((len(c), self.tones))
        matrix[clusters["device"][c, member]] = table[row, c, :, member]
        return matrix

    def _connect_power_rule(self) -> None:
        power = self.rules.power
        code = COMPILED_RULES.get(power) if isinstance(power, str) else None
        self._bridge = Bridge(power, self.tables) if code is None else None
        self.head["power"] = layout.EXTERNAL if code is None else code
        self.head["solver"] = solver().address
        self.head["callback"] = self._bridge.address if self._bridge else 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bridge"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect_power_rule()  # the old addresses mean nothing here
