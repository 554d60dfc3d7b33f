"""The largest problems accepted. Each is checked before anything of that size is allocated."""

from nomagym.errors import InputError

MAX_DEVICES = 10_000
MAX_TONES = 4_096
MAX_CLUSTER_SIZE = 8
MAX_CHANNELS = 5_000_000  # clusters x K x tones, in one cell
MAX_BATCH_CHANNELS = 200_000_000  # the same, over all environments of a vector
MAX_SNR = 1e30
MAX_MEAN_SNR_DB = 270.0  # 30 dB less, which leaves room for a peak of the fading
MAX_TARGET_BPS = 1e12
MAX_PACKETS = 1e7  # expected from one traffic model in one episode
MAX_FILE_BYTES = 256 * 2**20  # unpacked


def check_size(devices: int, tones: int, clusters: int, max_cluster_size: int) -> None:
    """Refuse a cell that is empty or past a limit."""
    for name, found, most in (
        ("devices", devices, MAX_DEVICES),
        ("tones", tones, MAX_TONES),
        ("max_cluster_size", max_cluster_size, MAX_CLUSTER_SIZE),
        ("clusters", clusters, MAX_DEVICES),
    ):
        if not 1 <= found <= most:
            raise InputError(f"{name} is {found:,}; expected 1 to {most:,}")
    if clusters * max_cluster_size < devices:
        raise InputError(
            f"{clusters} clusters of at most {max_cluster_size} cannot hold {devices} devices"
        )
    if clusters * max_cluster_size * tones > MAX_CHANNELS:
        raise InputError(
            f"{clusters:,} clusters of {max_cluster_size} devices on {tones:,} tones is too large: "
            f"the limit on clusters x max_cluster_size x tones is {MAX_CHANNELS:,}"
        )


def check_packets(expected: float) -> None:
    """Refuse traffic that is past the limit."""
    if expected > MAX_PACKETS:
        raise InputError(f"this traffic makes over {MAX_PACKETS:,.0f} packets in an episode")
