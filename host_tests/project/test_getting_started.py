"""Runs the getting-started guide's examples with the robot.toml that it creates."""

import doctest
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from trundle_tools.boards import load_board
from trundle_tools.cli.boards import app
from trundle_tools.sim.simulation import Simulation

GUIDE = (Path(__file__).parents[2] / "docs" / "getting-started.md").read_text("utf-8")
TRANSCRIPTS = re.findall(r"^```\w+\n(>>> .*?)^```", GUIDE, re.M | re.S)


@pytest.fixture
def guide_sim(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = shlex.split(re.search(r"^trundle (init .*)", GUIDE, re.M)[1])
    assert CliRunner().invoke(app, command).exit_code == 0
    with Simulation(load_board("robot.toml")) as sim:
        yield sim


@pytest.mark.parametrize("transcript", TRANSCRIPTS, ids=lambda text: text.split()[1])
def test_each_transcript_matches_the_simulated_output(transcript, guide_sim, monkeypatch):
    answers = re.findall(r"\)\? (.*)", transcript)
    guide_sim.world.right.motor_reversed = "right backward" in answers

    def type_next_answer(question):
        print(question + answers[0])
        return answers.pop(0)

    monkeypatch.setattr("builtins.input", type_next_answer)
    test = doctest.DocTestParser().get_doctest(transcript, {"robot": guide_sim.robot}, "", None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert result.attempted and not result.failed


def test_the_first_command_prints_the_documented_pose(guide_sim, capsys):
    exec(re.search(r'sim --board robot.toml -c "(.*)"', GUIDE)[1], {"robot": guide_sim.robot})
    expected = re.search(r"near (\(.*?\))", GUIDE)[1]
    assert eval(capsys.readouterr().out) == pytest.approx(eval(expected), abs=1)
