import io
import pickle
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import scipy.io

from nomagym import Cell, Episode, InputError, load_scenario, read_trace, score, write_trace
from nomagym.files import text as text_files
from nomagym.files.survey import read_survey
from oracle import random_assignment, sample

CLEAN = """device,type,target_bps,snr_db_0,snr_db_1
pümp,URLLC,12500.5,10,-3.5
meter,mMTC,800,20.25,0
"""
FORMATS = ["csv", "npz", "mat"]


def saved(folder, text, encoding="utf-8", name="cells.csv"):
    (path := folder / name).write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[(CLEAN, e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")],
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace(",", "\t").replace("12500.5", "12,500.5"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("12500", "12.500"), "utf-8"),
        (CLEAN.replace(",", " , ").replace("-", "\u2212"), "utf-8"),
        (CLEAN.replace("type,target_bps,snr_db_0", "TYPE,Target (bps),SNR_dB_0"), "utf-8"),
        (CLEAN.replace("URLLC", "urllc").replace("\n", "\n\n,,\n"), "utf-8"),
        ("Site 4, north; 2024\n\n" + CLEAN, "utf-8"),
        (CLEAN.replace(",", ";").replace(".5", ",500").replace(".25", ",250"), "utf-8"),
        (CLEAN.replace(",", "\u00a0,").replace("800", "\uff18\uff10\uff10"), "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        (
            "snr_db_1,note,target_bps,device,snr_db_0,type\n"
            '-3.5,"a, b",12500.5,pümp,10,URLLC\n0,,800,meter,20.25,mMTC\n',
            "utf-8",
        ),
    ],
)
def test_a_trace_is_read_however_it_was_saved(tmp_path, text, encoding):
    (cell,) = read_trace(saved(tmp_path, text, encoding))
    assert cell.snr == pytest.approx(np.array([[10, 10**-0.35], [10**2.025, 1]]))
    assert (cell.target_bps.tolist(), cell.urllc.tolist()) == ([12500.5, 800], [True, False])
    assert (cell.names, cell.tone_hz, cell.max_cluster_size) == (["pümp", "meter"], 90_000, 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20.25", "", r"cells.csv, row 3, column snr_db_0: the value is missing"),
        ("20.25", "n/a", r"row 3, column snr_db_0: found 'n/a'"),
        ("20.25", "NaN", r"row 3, column snr_db_0"),
        ("20.25", "2_0", r"row 3, column snr_db_0"),
        ("20.25", "5000", r"row 3, column snr_db_0.*to 300"),
        (",0\n", "\n", r"row 3, column snr_db_1"),
        ("800", "-800", r"row 3, column target_bps"),
        ("mMTC", "eMBB", r"row 3, column type.*URLLC or mMTC"),
        ("meter", "pümp", r"row 3, column device"),
        ("20.25", "20,25", r"row 3: found 6 values under 5"),
        ("snr_db_1", "snr_db_2", "no column snr_db_1"),
        ("snr_db_1", "snr_db_0", "two columns"),
        ("target_bps", "target", "no column target_bps"),
        (CLEAN, "", "no header row"),
        (CLEAN, CLEAN.splitlines()[0], "no rows"),
        (CLEAN, "type;target_bps;snr_db_0\nURLLC;1,500;3", "read in two ways"),
        (CLEAN, "type,target_bps,snr_db_0,format_version\nURLLC,1,3,3", "upgrade nomagym"),
    ],
)
def test_a_bad_trace_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_trace(saved(tmp_path, CLEAN.replace(old, new)))


def test_a_stray_byte_garbles_nothing_else(tmp_path):
    (path := tmp_path / "cells.csv").write_bytes(CLEAN.encode().replace(b"meter", b"m\xe8tre"))
    assert read_trace(path)[0].names == ["pümp", "mètre"]


def test_rows_are_grouped_by_tti_and_cells_may_differ_in_size(tmp_path):
    text = "tti,device,type,target_bps,snr_db_0\n10,a,mMTC,1,0\n9,a,mMTC,2,0\n10,b,URLLC,3,0\n"
    path = saved(tmp_path, text)
    assert [cell.target_bps.tolist() for cell in read_trace(path)] == [[2], [1, 3]]
    env = gymnasium.make("NomaUplink-v0", trace=path, max_cluster_size=1, ttis=2)
    env.reset(seed=0)
    masks = [env.unwrapped.action_masks().sum()]
    env.step(0)
    assert sorted([*masks, env.unwrapped.action_masks().sum()]) == [1, 2]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "settings",
    [["paper"], ["urban-12", "--set", "estimate_error=0.1", "--set", "clusters=8"], ["traffic"]],
    ids=lambda settings: settings[0],
)
def test_an_exported_trace_replays_to_the_same_rewards(cli, suffix, settings):
    from nomagym.settings import parse_overrides

    assert (
        cli("export", f"cells.{suffix}", "--ttis", 5, "--seed", 2, "--scenario", *settings)[0] == 0
    )
    original = Episode(load_scenario(settings[0], **parse_overrides(settings[2::2])), 2)
    env, rewards = gymnasium.make("NomaUplinkTTI-v0", trace=f"cells.{suffix}", ttis=5), []
    for cell in read_trace(f"cells.{suffix}"):
        assignment = np.arange(cell.tones) % cell.cluster_count
        rewards.append(original.play(assignment).reward)
        assert score(cell, assignment).reward == pytest.approx(rewards[-1], abs=1e-9)
    env.reset(seed=0)
    cells = (env.unwrapped.cell for _ in rewards)
    replayed = [env.step(np.arange(cell.tones) % cell.cluster_count)[1] for cell in cells]
    assert sorted(replayed) == pytest.approx(sorted(rewards))


@pytest.mark.parametrize("suffix", FORMATS)
def test_names_and_zero_snrs_survive_a_round_trip(tmp_path, suffix):
    names = ["=1+1", "'=x", "a,b", "é"]
    cell = Cell([[0, 1]] * 4, [1] * 4, [True] * 4, names=names)
    write_trace(path := tmp_path / f"cells.{suffix}", [cell])
    (back,) = read_trace(path)
    assert (back.names, back.snr.tolist()) == (names, cell.snr.tolist())
    assert suffix != "csv" or ",'=1+1," in path.read_text()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_arrays_may_be_given_by_tti_device_and_tone(tmp_path, suffix):
    snr_db = np.arange(24.0).reshape(4, 3, 2)
    arrays = {"SNR_dB": snr_db, "target_bps": [1, 2, 3], "urllc": [1, 0, 0], "tone_hz": 15e3}
    path = tmp_path / f"cells.{suffix}"
    np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
    cells = read_trace(path)
    assert [cell.snr for cell in cells] == pytest.approx(10 ** (snr_db / 10))
    assert (cells[3].target_bps.tolist(), cells[3].urllc.sum(), cells[3].tone_hz) == (
        [1, 2, 3],
        1,
        15e3,
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.savez(tmp_path / "objects.npz", snr_db=np.array([trap]), target_bps=[1], urllc=[1])
    for name in ("pickle.npz", "pickle.mat", "pickle.csv"):
        (tmp_path / name).write_bytes(pickle.dumps(trap))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(InputError):
            read_trace(path)
    assert not trap.path.exists()


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_FILE_BYTES", 2**20)
    arrays = {"snr_db": np.zeros((1000, 200)), "target_bps": 1, "urllc": 1}
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays, do_compression=True)
    saved(tmp_path, CLEAN * 20_000)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="limit of 1 MiB"):
            read_trace(path)


def test_an_array_header_that_lies_about_its_size_is_refused(tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w") as archive:
        archive.writestr("snr_db.npy", header.getvalue())
    with pytest.raises(InputError, match="larger, unpacked, than the limit"):
        read_trace(path)


def test_a_traces_splits_are_apart_and_cover_it(tmp_path):
    write_trace(path := tmp_path / "a.npz", [sample("paper-12", seed) for seed in range(20)])
    scenario = load_scenario(trace=path)
    parts = [scenario.for_split(split).trace_cells() for split in ("train", "validation", "test")]
    assert [len(part) for part in parts] == [12, 3, 5]
    assert [c.snr[0, 0] for part in parts for c in part] == [c.snr[0, 0] for c in read_trace(path)]
    with pytest.raises(InputError, match=r"tones = 48, but .* has 12"):
        load_scenario(trace=path, tones=48)


def test_a_survey_sets_the_mean_gain_and_counts_what_it_skips(tmp_path, caplog):
    text = "Drive 1\nRSRP (dBm);Dist\n-90,5;\n;2\n-100,5;NaN\nn/a;3\n2147483647;1\n"
    saved(tmp_path, text, "utf-16", "survey.csv")
    toml = "survey = 'survey.csv'\nreference_signal_dbm = 29.5\nfading = 'flat'\ntone_hz = 1000"
    cell = load_scenario(saved(tmp_path, toml, name="mine.toml")).sample(0)
    assert set(np.round(10 * np.log10(cell.snr[:, 0]), 6)) == {23 - 120 + 143, 23 - 130 + 143}
    assert "Skipped 3 of the survey's 5 rows" in caplog.text and "row 4" in caplog.text
    with pytest.raises(InputError, match="no row of the survey is usable"):
        read_survey(saved(tmp_path, "path_loss_db\n-120\n"))


def test_a_surveys_splits_share_no_position(tmp_path):
    rows = [
        f"{49 + place / 100},16.5,{100 + place + i / 10}" for i in range(3) for place in range(20)
    ]
    scenario = load_scenario(survey=saved(tmp_path, "\n".join(["lat,lon,path_loss_db", *rows])))
    parts = [scenario.for_split(s).survey_loss_db() for s in ("train", "validation", "test")]
    assert sorted(place for part in parts for place in set(part.astype(int))) == [*range(100, 120)]


@pytest.mark.parametrize(("name", "rows", "places"), [("Brno", 2836, 297), ("Ostrava", 322, 32)])
def test_the_public_surveys_load_unmodified(public_survey, name, rows, places):
    survey = read_survey(public_survey(name))
    assert (len(survey.values), len(set(survey.place)), survey.skipped) == (rows, places, 0)
    cell = sample(survey=public_survey(name))
    assert np.isfinite(score(cell, random_assignment(cell)).reward)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_trace_of_format_1_keeps_its_rewards(suffix):
    cells = read_trace(Path(__file__).parent / "data" / f"trace-format-1.{suffix}")
    assert [score(cell, [0, 1]).reward for cell in cells] == pytest.approx(
        [7.228058938621324, 6.6018256331538545]
    )
