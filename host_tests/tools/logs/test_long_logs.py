"""Batched parsing and vectorised replay give the same results as the row-by-row code."""

import os
import random

import numpy as np
import pytest

from trundle.core.geometry import Geometry
from trundle_tools import text as text_module
from trundle_tools.errors import UserError
from trundle_tools.logs import lanes, parse_log, read_log
from trundle_tools.logs import replay as replay_module
from trundle_tools.logs.tables.table import Table

STYLES = {
    "plain": ("time,left,right", "{i}.5,{i},-{i}"),
    "spaces": ("time left right", "{i}.5  {i} -{i}"),
    "decimal commas": ("time;left;right;;", "{i},5;{i};-{i};;"),
    "words": ("stamp,frame,L,R", "{i},base link,{i},-{i}"),
    "two times": ("sec,nanosec,left,right", "{i},{i},{i},{i}"),
    "blank truth": ("left,right,x,y,heading", "{i},{i},,,"),
    "short rows": ("left,right,x,y", "{i},{i}"),
    "sparse": ("left,right", "{i},\n,{i}"),
    "monitor": ("left,right", "12:00:00.{i:03} -> {i},{i}"),
}
CORRUPTIONS = [*',;\t"\n#e.-_ x', "nan", "inf", "1e99", ">>> ", "\n,,\n", ",1", "\nleft,right\n", " -> "]
CORRUPTIONS += ["\nTotal,1,2\n"]


def get_parse_result(text):
    try:
        log = parse_log(text, "run")
    except UserError as error:
        return str(error)
    arrays = [log.line_numbers, log.time_s, log.counts, log.truth]
    return log.warnings, log.notes, [array is None or array.tobytes() for array in arrays]


@pytest.mark.parametrize("style", STYLES)
def test_batch_parsing_matches_line_parsing_on_corrupt_input(monkeypatch, style):
    header, row = STYLES[style]
    clean_text = header + "\n" + "".join(row.format(i=i) + "\n" for i in range(60))
    monkeypatch.setattr("trundle_tools.logs.tables.lines.MAX_TITLE_LINES", 8)
    monkeypatch.setattr("trundle_tools.logs.tables.layout.MAX_TITLE_LINES", 8)
    rng, add_batch, batch_results = random.Random(1), Table.add_batch, []
    monkeypatch.setattr(Table, "add_batch", lambda *args: batch_results.append(add_batch(*args)) or batch_results[-1])
    for trial in range(20):
        offset = rng.randrange(len(clean_text) // 2, len(clean_text))
        text = (
            clean_text[:offset] + rng.choice(CORRUPTIONS) + clean_text[offset + rng.randrange(4) :]
            if trial
            else clean_text
        )
        monkeypatch.setattr(text_module, "_CHUNK_CHARACTERS", 100_000)
        expected = get_parse_result(text)
        monkeypatch.setattr(text_module, "_CHUNK_CHARACTERS", 90)
        assert get_parse_result(text) == expected, text
        assert trial or (batch_results and all(batch_results))


@pytest.mark.parametrize("geometry", [Geometry(60, 61, 155, 585), Geometry(84, 83, 90, 40_000)])
def test_vectorized_replay_is_bit_identical_to_scalar_replay(monkeypatch, geometry):
    max_step_counts, rng = geometry.max_step_counts, np.random.default_rng(1)
    steps = rng.integers(-max_step_counts, max_step_counts + 1, (3000, 2))
    steps[:500], steps[500:1000], steps[1700] = (-max_step_counts, max_step_counts), 0, (3 * max_step_counts, 5)
    rows = "".join(f"{left},{right}\n" for left, right in steps)
    log, start = parse_log(rows, "run", "left,right", deltas=True), np.array([5.0, -7, 2])
    monkeypatch.setattr(lanes, "MAX_ROWS", 500)
    expected = replay_module.replay_log(log, geometry, start)
    monkeypatch.setattr(replay_module, "_MIN_VECTORIZED_ROWS", 1)
    assert np.array_equal(replay_module.replay_log(log, geometry, start), expected)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_log_can_be_read_from_a_pipe():
    read_fd, write_fd = os.pipe()
    os.write(write_fd, "left,right\r\n0,0\r\n3,4\r\n".encode("utf-16"))
    os.close(write_fd)
    assert read_log(f"/dev/fd/{read_fd}").counts[-1].tolist() == [3, 4]
    os.close(read_fd)
