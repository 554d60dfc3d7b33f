"""Episodes of one placement of devices under fresh fading."""

from typing import TYPE_CHECKING

import numpy as np

from nomagym.arrays import Floats, Ints, Keys, Records, checked_floats
from nomagym.cell import Cell, Queues
from nomagym.channels import fading
from nomagym.kernels.clustering import form_clusters
from nomagym.kernels.jit import allocating
from nomagym.kernels.layout import Tables
from nomagym.sources.base import Source
from nomagym.sources.placement import Population

if TYPE_CHECKING:
    from nomagym.scenario import Scenario

_MAX_FADING_GAIN = 1e3


class Simulated(Source):
    """Every device has data in every TTI."""

    def __init__(self, scenario: "Scenario", rows: int) -> None:
        super().__init__(scenario, rows)
        self.population = Population(scenario)
        self._fading = _fading_of(scenario)
        self._keys = np.zeros((rows, scenario.devices), np.uint64)
        self._polar = np.zeros((rows, 2, scenario.devices))
        self._devices = np.zeros_like(self.board.tables.devices[0, : scenario.devices])
        self._devices["id"] = np.arange(scenario.devices)
        self._devices["urllc"] = self.population.urllc
        self._devices["budget_mw"] = 10 ** (self.population.budget_dbm / 10)

    def start(self, row: int, rng: np.random.Generator) -> None:
        s, placement = self.scenario, self.population.place(rng)
        self._keys[row] = placement.key
        self._polar[row] = placement.distance_m, placement.turn
        self._devices["mean_snr"] = placement.mean_snr
        self._devices["target_bps"] = placement.target_bps
        self._registered(row).view(np.uint8)[:] = self._devices.view(np.uint8)  # one fast copy
        head = self.board.head[row]
        head["devices"], head["least_clusters"] = s.devices, s.clusters or 0
        head["max_cluster_size"], head["tone_hz"] = s.max_cluster_size, s.tone_hz
        head["estimated"], head["tti"] = s.estimated, 0

    def deal(self, rows: Ints) -> None:
        s = self.scenario
        key, tti = _listed(self.board.tables, rows, self._keys)
        request = fading.FadingRequest(key, tti, s.tones, s.tone_hz, s.tti_s)
        estimate = truth = self._gains(request)
        if s.estimate_delay_ttis:
            estimate = self._gains(request._replace(tti=tti - s.estimate_delay_ttis))
        if s.estimate_error:
            estimate = fading.noisy_estimate(estimate, request, s.estimate_error)
        form_clusters(self.board.tables, rows, estimate, truth)

    def cell(self, row: int) -> Cell | None:
        s, board = self.scenario, self.board
        devices = board.tables.devices[row, : board.head["devices"][row]]
        if not len(devices):
            return None
        distance_m, turn = self._polar[row][:, devices["id"]]
        bearing = np.column_stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
        return Cell(
            board.by_device(row, board.tables.snr),
            devices["target_bps"],
            devices["urllc"],
            s.tone_hz,
            s.max_cluster_size,
            cluster_count=board.head["clusters"][row],
            budget_dbm=self.population.budget_dbm[devices["id"]],
            true_snr=board.by_device(row, board.tables.truth) if s.estimated else None,
            rules=board.rules,
            names=devices["id"].tolist(),
            position_m=distance_m[:, None] * bearing if s.survey is None else None,
            queues=self._queues(devices),
        )

    def _registered(self, row: int) -> Records:
        return self.board.tables.devices[row, : self.scenario.devices]

    def _queues(self, devices: Records) -> Queues | None:
        return None

    def _gains(self, request: fading.FadingRequest) -> Floats:
        gains = self._fading(request)
        if isinstance(self.scenario.fading, str):
            return gains
        shape = (len(request.key), request.tones)
        return checked_floats("fading's result", gains, shape, 0, _MAX_FADING_GAIN).copy()


def _fading_of(scenario: "Scenario") -> fading.Fading:
    if callable(scenario.fading):
        return scenario.fading
    if scenario.fading in fading.TAPS:
        return fading.TappedDelayLine(*fading.TAPS[scenario.fading], scenario.doppler_hz)
    return fading.rayleigh if scenario.fading == "rayleigh" else fading.flat


@allocating
def _listed(tables: Tables, rows: Ints, keys: Keys) -> tuple[Keys, Ints]:
    """Return the key and the TTI of each device on the board, row after row."""
    total = 0
    for row in rows:
        total += tables.head[row].devices
    key, tti = np.empty(total, np.uint64), np.empty(total, np.int64)
    start = 0
    for row in rows:
        head = tables.head[row]
        for i in range(head.devices):
            key[start + i], tti[start + i] = keys[row, tables.devices[row, i].id], head.tti
        start += head.devices
    return key, tti
