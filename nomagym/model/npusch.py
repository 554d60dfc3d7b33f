"""NB-IoT's single-tone uplink data channel, NPUSCH format 1, as of Release 13.

The figures were compared between srsLTE and other software, and not with the standard's text.
"""

from nomagym.errors import InputError

UNIT_S = {3750.0: 0.032, 15000.0: 0.008}  # a resource unit's length, by the tone's width
UNITS = (1, 2, 3, 4, 5, 6, 8, 10)  # that one block may take
SYMBOLS, CRC_BITS = 96, 24  # in a unit; and added to a block
LOSS_DB = 1.1  # of the turbo code against the normal approximation, fitted to link simulations

_BPSK = (0, 2)  # these rows; the others use QPSK
_BLOCK_BITS = (  # a row for each I_TBS, with an entry for each of `UNITS` that is allowed
    (16, 32, 56, 88, 120, 152, 208, 256),
    (24, 56, 88, 144, 176, 208, 256, 344),
    (32, 72, 144, 176, 208, 256, 328, 424),
    (40, 104, 176, 208, 256, 328, 440, 568),
    (56, 120, 208, 256, 328, 408, 552, 680),
    (72, 144, 224, 328, 424, 504, 680, 872),
    (88, 176, 256, 392, 504, 600, 808, 1000),
    (104, 224, 328, 472, 584, 712, 1000),
    (120, 256, 392, 536, 680, 808),
    (136, 296, 456, 616, 776, 936),
    (144, 328, 504, 680, 872, 1000),
)


def resource_units(tone_hz: float, tti_s: float) -> int:
    """Return how many units a TTI is."""
    if tone_hz not in UNIT_S:
        raise InputError(f"tone_hz = {tone_hz:g}: the link npusch has tones of 3750 or 15000 Hz")
    units = tti_s / UNIT_S[tone_hz]
    if round(units) not in UNITS or abs(units - round(units)) > 1e-6:
        legal = ", ".join(f"{count * UNIT_S[tone_hz]:g}" for count in UNITS)
        raise InputError(
            f"tti_s = {tti_s:g} is no legal number of resource units: on tones of {tone_hz:g} Hz, "
            f"set tti_s to one of {legal}"
        )
    return round(units)


def transport_block(bits: float, units: int) -> tuple[int, int]:
    """Return the smallest block that holds `bits`, and its coded bits in each symbol."""
    column = UNITS.index(units)
    blocks = [(row[column], i) for i, row in enumerate(_BLOCK_BITS) if column < len(row)]
    for block, i_tbs in blocks:
        if block >= bits:
            return block, 1 if i_tbs in _BPSK else 2
    raise InputError(
        f"a packet of {bits / 8:g} bytes fits no transport block: the largest in {units} resource "
        f"units holds {blocks[-1][0] // 8} bytes. Lower urllc_packet_bytes or mmtc_packet_bytes, "
        "or lengthen tti_s; no block holds over 125"
    )
