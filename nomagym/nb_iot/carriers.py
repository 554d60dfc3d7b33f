"""A batch of NB-IoT episodes, each at its own subframe."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from nomagym.arrays import Bools, Floats, Ints, Keys, Records
from nomagym.errors import InputError
from nomagym.limits import MAX_BATCH_CHANNELS
from nomagym.model import grants, npusch
from nomagym.model.grants import Grant
from nomagym.nb_iot import layout, simulator
from nomagym.nb_iot.layout import NEVER, PACKET, State
from nomagym.nb_iot.tables import deadlines_ms, tables_of
from nomagym.scenarios.access_kinds import check_access
from nomagym.scenarios.scenario import Scenario
from nomagym.scenarios.sources.packets import Traffic
from nomagym.scenarios.sources.placement import Population
from nomagym.traffic.ledger import Ledger, ledger_of
from nomagym.traffic.queues import LEDGER, Backlog

_DRAWS = 200  # of a device's place, before it is taken that none is in coverage
_WORDS_PER_SUBFRAME = 16  # about what the log and the bookings take


class Carriers:
    """`count` episodes of one scenario. A row's results never depend on the other rows.

    With `skips`, time passes by itself while no device is ready for a grant.
    """

    def __init__(self, scenario: Scenario, count: int, skips: bool = True) -> None:
        check_access(scenario, "nb-iot", "nb-iot")
        self.scenario, self._skips, s = scenario, skips, scenario
        size = count * (_WORDS_PER_SUBFRAME * s.ttis + s.devices * s.queue_room)
        if size > MAX_BATCH_CHANNELS:
            raise InputError(
                f"{count:,} episodes of {s.ttis:,} subframes is too large: the limit on episodes x "
                f"(16 ttis + devices x queue_packets) is {MAX_BATCH_CHANNELS:,}"
            )
        self.rows, self._population = np.arange(count), Population(s)
        self._traffic = Traffic(s, self._population, deadlines_ms(s))
        self.tables = tables_of(s, self._population)
        last_start = s.ttis + max(s.control_subframes) + grants.DELAYS_MS[-1]
        self.state = State(
            np.zeros(count, layout.HEAD),
            np.zeros((count, s.devices), layout.DEVICE),
            np.zeros((count, s.devices), np.int64),
            np.zeros((count, s.ttis), layout.TRANSMISSION),
            np.zeros((count, last_start + 1, s.max_cluster_size), np.int64),
            np.zeros((count, grants.PAUSE_AFTER_MS * max(npusch.WIDTHS))),
            self._traffic.backlog(_no_packets(count, 1), 2 * grants.CLASSES),
        )
        self.state.head["now"] = s.ttis

    @property
    def now(self) -> Ints:
        """Each row's subframe."""
        return self.state.head["now"].copy()

    @property
    def running(self) -> Bools:
        """Which rows have subframes left."""
        return self.state.head["now"] < self.scenario.ttis

    def start(self, row: int, rng: np.random.Generator) -> None:
        """Begin an episode. This is the only use of `rng`, so grants cannot change the draws."""
        s, head = self.scenario, self.state.head[row : row + 1]
        head["now"] = s.ttis  # in case a user's traffic or path loss raises
        self._place(self.state.devices[row], rng)
        tti, device = self._traffic.start(self.state.backlog, row, rng)
        if s.saturated:
            tti, device = np.zeros(s.devices, np.int64), np.arange(s.devices)
        order = np.argsort(tti, kind="stable")[: np.count_nonzero(tti < s.ttis)]
        packets = self._room_for(len(order))[row]
        packets["tti"] = NEVER
        packets["tti"][: len(order)], packets["device"][: len(order)] = tti[order], device[order]
        self.state.taken[row] = head[:] = 0
        head["next_end"] = NEVER
        self.play(self.undecided(), self.rows[row : row + 1])

    def undecided(self) -> Ints:
        """Return [row, field of a `Grant`], in which no row does anything."""
        return np.full((len(self.rows), len(Grant._fields)), simulator.UNDECIDED)

    def play(self, chosen: Ints, rows: Ints | None = None) -> None:
        """Play each row's grant. If one is illegal, none is played."""
        rows = self.rows if rows is None else rows
        if (row := simulator.play(self.tables, self.state, rows, chosen, self._skips)) >= 0:
            raise InputError(self.fault(row, Grant(*chosen[row].tolist())))

    def fault(self, row: int, grant: Grant) -> str | None:
        """Return the rule that a grant of whole numbers would break, if there is one."""
        s = self.scenario
        if not 0 <= grant.device < s.devices:
            return f"device = {grant.device}: expected 0 to {s.devices - 1}"
        try:
            grants.checked_format(grant, s.tone_hz)
        except InputError as error:
            return str(error)
        hears_from = self.state.devices["hears_from"][row, grant.device]
        return {
            simulator.DEAF: f"device {grant.device} is deaf until subframe {hears_from}, and it is "
            f"{self.now[row]}: it hears no grant from its last until 3 ms after it has sent",
            simulator.CROWDED: f"{grant} would put too many on a tone: at most K = "
            f"{s.max_cluster_size} transmissions share a tone in a subframe",
        }.get(simulator.verdict(self.tables, self.state, row, np.array(grant)))

    def totals(self) -> tuple[Floats, Floats]:
        """Return each row's reward so far, and what its lost packets have cost of it."""
        earned, lost = np.empty((2, len(self.rows)))
        simulator.add_up(self.tables, self.state, earned, lost)
        return earned, lost

    def log(self, row: int, fields: Sequence[str] = layout.LOGGED) -> Records:
        """Return a copy of a row's grants so far."""
        given = self.state.log[row, : self.state.head["grants"][row]]
        columns = [given[name] for name in fields]
        return np.rec.fromarrays(columns, dtype=[(name, given.dtype[name]) for name in fields])

    def ledger(self, row: int, urllc: bool, coverage: int | None = None) -> Ledger:
        """Return the account so far of one type's packets, in one coverage class or in all."""
        backlog, devices, now = self.state.backlog, self.state.devices[row], self.now[row]
        classes = list(range(grants.CLASSES)) if coverage is None else [coverage]
        among = np.isin(devices["coverage"], classes)
        buffers = backlog.buffers[row, among]
        buffers["age_ttis"] += now * (now + 1) // 2 - now * buffers["newest"]

        def by_type(counts: Ints) -> Any:
            return counts.reshape(grants.CLASSES, 2, -1)[classes].sum(axis=0)[None]

        ledger = by_type(backlog.ledger[row].view(np.int64)).view(LEDGER)[..., 0]
        latency = by_type(backlog.latency[row])
        part = backlog._replace(buffers=buffers[None], ledger=ledger, latency=latency)
        return ledger_of(part, 0, devices["urllc"][among], urllc)

    def copies(self, row: int, count: int) -> Self:
        """Return a batch in which every row goes on from this one."""

        def repeated(array: Records) -> Records:
            raw = array[row : row + 1].view(np.uint8)  # records would be copied field by field
            return raw[None].repeat(count, axis=0).view(array.dtype).reshape(-1, *array.shape[1:])

        copied, (*arrays, backlog) = copy.copy(self), self.state
        copied.state = State._make([*map(repeated, arrays), Backlog(*map(repeated, backlog))])
        copied.rows, copied._skips = np.arange(count), True
        return copied

    def _room_for(self, packets: int) -> Records:
        """Return the list of arrivals, made longer if a row could not hold these and an end."""
        backlog = self.state.backlog
        if packets >= (length := backlog.arrivals.shape[1]):
            longer = _no_packets(len(self.rows), packets + packets // 8 + 1)
            longer[:, :length] = backlog.arrivals
            self.state = self.state._replace(backlog=backlog._replace(arrivals=longer))
        return self.state.backlog.arrivals

    def _place(self, devices: Records, rng: np.random.Generator) -> None:
        s, population, fading = self.scenario, self._population, self.tables.fading
        keys, loss_db = self._in_coverage(rng)
        devices.view(np.uint8)[:] = 0
        devices["key"], devices["urllc"] = keys, population.urllc
        devices["coverage"] = coverage = grants.coverage_class(loss_db)
        devices["control_ms"] = np.take(s.control_subframes, coverage)
        if population.recorded is None:
            devices["first_sample"] = rng.integers(fading.shape[1], size=(s.devices, 2))
        else:
            devices["track"], devices["first_sample"][:, 0] = population.recorded.places(keys)
        devices["power_dbm"], snr_db = self._link_budget(loss_db)
        devices["snr"] = 10 ** (snr_db / 10)
        devices["known_loss_db"] = known_db = loss_db + rng.normal(0, s.loss_error_db, s.devices)
        antennas_db = 10 * np.log10(self.tables.settings["antennas"])
        devices["expected_db"] = self._link_budget(known_db)[1] + antennas_db

    def _in_coverage(self, rng: np.random.Generator) -> tuple[Keys, Floats]:
        """Return each device's key and its loss, which is within `max_loss_db`."""
        s, population = self.scenario, self._population

        def losses(mean_snr: Floats) -> Floats:
            return population.budget_dbm - s.noise_dbm - 10 * np.log10(mean_snr + 1e-300)

        placed = population.place(rng)
        loss_db = losses(placed.mean_snr).round(9)  # so that a loss of 144 dB stays in its class
        for _ in range(_DRAWS):
            if s.max_loss_db is None or s.channels or not (far := loss_db > s.max_loss_db).any():
                return placed.key, loss_db
            loss_db[far] = losses(population.place(rng).mean_snr).round(9)[far]
        raise InputError(f"too few places have a loss within max_loss_db = {s.max_loss_db:g}")

    def _link_budget(self, loss_db: Floats) -> tuple[Floats, Floats]:
        """Return [device, level]: the power, and the SNR of one tone at one antenna."""
        s, budget_dbm, loss_db = self.scenario, self._population.budget_dbm, loss_db[:, None]
        tones = np.repeat(npusch.WIDTHS, 2)
        repetitions = np.tile([1, grants.MOST_CONTROLLED + 1], len(npusch.WIDTHS))
        power_dbm = grants.power_dbm(
            loss_db, budget_dbm[:, None], tones * s.tone_hz, repetitions, s.p0_dbm, s.alpha
        )
        return power_dbm, power_dbm - 10 * np.log10(tones) - loss_db - s.noise_dbm


def _no_packets(rows: int, length: int) -> Records:
    return np.full((rows, length), np.array((NEVER, 0), PACKET))
