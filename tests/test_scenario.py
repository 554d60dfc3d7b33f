import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.special
import scipy.stats

from nomagym import Episode, InputError, load_scenario, score
from nomagym.channels import FadingRequest, TappedDelayLine
from nomagym.channels.fading import TAPS, noisy_estimate, rayleigh
from nomagym.settings import parse_overrides
from oracle import random_assignment, sample


def request(tti=0, rows=20_000, tones=12):
    keys = np.random.default_rng(0).bit_generator.random_raw(rows)
    return FadingRequest(keys, np.full(rows, tti), tones, 15_000.0, 0.01)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize(("preset", "exponent"), [("paper", 6), ("paper-high-snr", 3)])
def test_the_link_budget_follows_the_paper(preset, exponent):
    cell = sample(preset, fading="flat")
    distance_m = np.hypot(*cell.position_m.T)
    snr = 10**2.3 * distance_m**-exponent / (10**-17.3 * 3750)
    assert cell.snr == pytest.approx(np.repeat(snr[:, None], 48, axis=1))
    assert (cell.urllc.sum(), cell.cluster_count) == (12, 12)


def test_devices_and_targets_are_uniform():
    cell = sample(devices=10_000, tones=1)
    for values, low, high in [
        ((cell.position_m**2).sum(axis=1), 0, 500**2),
        (np.arctan2(*cell.position_m.T), -np.pi, np.pi),
        (cell.target_bps[cell.urllc], 100, 20_000),
        (cell.target_bps[~cell.urllc], 100, 2_000),
    ]:
        assert scipy.stats.kstest(values, "uniform", (low, high - low)).pvalue > 0.001


def test_urban_losses_add_up():
    cell = sample("urban", devices=10_000, tones=1, fading="flat")
    path_db = 120.9 + 37.6 * np.log10(np.hypot(*cell.position_m.T) / 1000)
    noise_dbm = -174 + 3 + 10 * np.log10(3750)
    rest_db = np.where(cell.urllc, 23, 20) - noise_dbm - path_db - 10 * np.log10(cell.snr[:, 0])
    assert (rest_db.mean(), rest_db.std()) == pytest.approx((24, np.hypot(8, 8)), abs=0.3)


def test_rayleigh_gains_are_exponential_and_independent():
    now, later = rayleigh(request(0)), rayleigh(request(1))
    assert scipy.stats.kstest(now.ravel(), "expon").pvalue > 0.001
    for a, b in [(now, later), (now[:, 1:], now[:, :-1]), (now[1:], now[:-1])]:
        assert abs(correlation(a, b)) < 0.01


@pytest.mark.parametrize(
    ("name", "expected", "within"), [("epa", 0.998, 1e-3), ("etu", 0.68, 0.02)]
)
def test_standard_channels_have_unit_power_and_the_known_edge_correlation(name, expected, within):
    gains = TappedDelayLine(*TAPS[name])(request())
    assert scipy.stats.kstest(gains[:, 5], "expon").pvalue > 0.001
    assert correlation(gains[:, 0], gains[:, -1]) == pytest.approx(expected, abs=within)


@pytest.mark.parametrize("ttis", [1, 4, 8, 12])
def test_power_correlation_in_time_is_the_square_of_the_bessel_function(ttis):
    etu = TappedDelayLine(*TAPS["etu"], doppler_hz=5.0)
    found = correlation(etu(request(3, tones=1)), etu(request(3 + ttis, tones=1)))
    assert found == pytest.approx(scipy.special.j0(2 * np.pi * 5 * 0.01 * ttis) ** 2, abs=0.025)


def test_a_noisy_estimate_keeps_the_mean_and_loses_correlation():
    truth = rayleigh(request())
    estimate = noisy_estimate(truth, request(), 0.3)
    assert (estimate.mean(), correlation(truth, estimate)) == pytest.approx((1, 0.7), abs=0.01)


def test_a_late_estimate_is_an_earlier_truth():
    episode, seen = Episode(load_scenario("urban-12", estimate_delay_ttis=2), 0), []
    for _ in range(3):
        seen.append(episode.cell)
        episode.play(random_assignment(episode.cell))
    assert (seen[2].snr == seen[0].true_snr).all()
    assert (seen[0].true_snr == sample("urban-12").snr).all()


def test_a_users_own_channel_parts_take_over():
    cell = sample(
        path_loss=lambda distance_m, rng: np.full(len(distance_m), 100.0),
        fading=lambda request: np.tile([1.0, 2.0], (len(request.key), 1)),
        tones=2,
        tone_hz=1000,
    )
    assert cell.snr == pytest.approx(np.tile([1, 2], (48, 1)) * 10 ** ((23 - 100 + 143) / 10))
    with pytest.raises(InputError, match="fading's result has shape"):
        sample(fading=lambda request: np.ones(3))


@pytest.mark.parametrize(
    "settings",
    [
        {"devices": 1},
        {"urllc_fraction": 0},
        {"urllc_fraction": 1},
        {"urllc_target_bps": 0, "mmtc_target_bps": (0, 0)},
        {"devices": 96, "tones": 3},
        {"clusters": 60},
        {"devices": 10_000},
        {"tones": 4096},
        {"max_cluster_size": 8},
    ],
    ids=str,
)
def test_unusual_cells_are_valid(settings):
    cell = sample(**settings)
    assert sorted(device for members in cell.clusters for device in members) == [
        *range(cell.devices)
    ]
    assert np.isfinite(score(cell, random_assignment(cell)).reward)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"devcies": 3}, "Did you mean 'devices'"),
        ({"devices": 0}, "devices is 0"),
        ({"devices": 2.5}, "devices = 2.5"),
        ({"devices": True}, "not a switch"),
        ({"devices": 10**12}, "expected 1 to 10,000"),
        ({"devices": 10_000, "tones": 4096}, "5,000,000"),
        ({"clusters": 3}, "cannot hold 48"),
        ({"tone_hz": 3.75}, "tone_hz = 3.75: expected greater than or equal to 100"),
        ({"urllc_budget_dbm": 200}, "urllc_budget_dbm = 200"),
        ({"noise_dbm_per_hz": 173}, "noise_dbm_per_hz = 173"),
        ({"urllc_fraction": 25}, "urllc_fraction = 25"),
        ({"radius_m": float("nan")}, "finite"),
        ({"urllc_target_bps": (5, 1)}, "lowest, highest"),
        ({"min_distance_m": 600}, "beyond radius_m"),
        ({"min_distance_m": 1e-6}, "the limit is 270 dB"),
        ({"fading": "eta"}, "Did you mean"),
        ({"power": "no_such_module:rule"}, "cannot import"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario("paper", **settings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_toml_is_read_however_it_was_saved(tmp_path, encoding):
    text = '# café\r\nBase = "Paper-12"\r\n\r\n  DEVICES = 8\r\nfading = " ETU "\r\n'
    (path := tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    assert load_scenario(path, ttis=3) == load_scenario("paper-12", devices=8, fading="etu", ttis=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("devices = = 3", "line 1"),
        ("\n", "is empty"),
        ("format_version = 2", "upgrade nomagym"),
        ("base = 'papre'", "Did you mean 'paper'"),
        ("devices = 1\nDevices = 2", "twice"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario(path)


def test_reading_a_small_file_takes_little_memory():
    tracemalloc.start()
    load_scenario("urban")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_overrides_are_toml_or_plain_text():
    pairs = ["devices=96", "power = per-tone", "mmtc_target_bps=[1, 2]", "clusters=none"]
    expected = {"devices": 96, "power": "per-tone", "mmtc_target_bps": [1, 2], "clusters": None}
    assert parse_overrides(pairs) == expected


def test_the_papers_cells_stay_what_they_were():
    cell = sample()
    found = (cell.snr[0, 0], cell.target_bps[0], score(cell, np.arange(48) % 12).reward)
    assert found == pytest.approx(
        (0.7547954166762452, 3060.4038434267086, -7.326376543252847), rel=1e-9
    )


def test_importing_loads_no_heavy_library():
    heavy = {"torch", "cvxpy", "matplotlib"}
    code = f"import sys, nomagym, nomagym_agents; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
