"""The `trundle drift` command."""

import json
from pathlib import Path
from typing import Annotated

import typer

from trundle_tools.boards import load_board
from trundle_tools.cli.logs import Json
from trundle_tools.cli.options import DEFAULT_BOARD, Board
from trundle_tools.errors import UserError, print_warning

app = typer.Typer()

_POSE_KEYS = ("x_mm", "y_mm", "heading_deg")
_MAX_LINEAR_DEVIATION_DEG = 15


def _check_range(flag: str, value: float, minimum: float, maximum: float) -> float:
    if not minimum <= value <= maximum:
        raise UserError(f"{flag} must be from {minimum:g} to {maximum:g}, not {value:g}")
    return value


@app.command("drift")
def run_drift(
    moves: Annotated[list[str], typer.Argument(help='Such as "straight(1000); arc(200, 90)".')],
    board: Board = DEFAULT_BOARD,
    track: Annotated[float | None, typer.Option(help="In mm; by default the board's.")] = None,
    wheel_noise: Annotated[
        float | None, typer.Option(help="A wheel's standard deviation after 1 m, in mm; by default the board's.")
    ] = None,
    speed_noise: Annotated[
        float | None, typer.Option(help="Instead, its speed's standard deviation in mm/s, new at each step.")
    ] = None,
    step: Annotated[float, typer.Option(help="Seconds in a step.")] = 0.1,
    speed: Annotated[float, typer.Option(help="The faster wheel's speed, in mm/s.")] = 200,
    trials: Annotated[int, typer.Option(help="How many noisy runs.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")] = 0,
    as_json: Json = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the ends into this picture.")] = None,
) -> None:
    """Show how far wheel noise scatters the end of a sequence of moves."""
    from trundle_tools.drift import Noise, simulate_drift
    from trundle_tools.moves import parse_moves

    if wheel_noise is not None and speed_noise is not None:
        raise UserError("give --wheel-noise or --speed-noise, not both")
    geometry = load_board(board)["geometry"]
    track_mm = _check_range("--track", geometry["track_mm"] if track is None else track, 30, 1500)
    wheel_noise_mm = geometry["wheel_noise_mm"] if wheel_noise is None else wheel_noise
    noise = Noise(
        _check_range("--wheel-noise", wheel_noise_mm, 0, 100),
        None if speed_noise is None else _check_range("--speed-noise", speed_noise, 0, 5000),
        _check_range("--step", step, 0.0001, 10),
    )
    moves_text = "\n".join(argument.strip() for argument in moves)
    parsed_moves = parse_moves(moves_text, track_mm, _check_range("--speed", speed, 1, 5000))
    result = simulate_drift(parsed_moves, track_mm, noise, trials, seed)
    if plot:
        from trundle_tools.drift_plot import plot_drift

        plot_drift(result, plot)

    table = {
        "ideal": result.path[-1],
        "mean": result.end_poses.mean(axis=0),
        "deviation": result.end_poses.std(axis=0, ddof=1),
        "predicted_deviation": result.predicted_covariance.diagonal() ** 0.5,
    }
    wrap_offset_deg = (180 - round(table["ideal"][2], 6)) // 360 * 360
    for name in ("ideal", "mean"):  # wrap both headings by one offset, to keep them comparable
        table[name] = table[name] + (0, 0, wrap_offset_deg)
    if table["predicted_deviation"][2] > _MAX_LINEAR_DEVIATION_DEG:
        print_warning("the heading is so uncertain that the cloud bends: trust it, not the prediction")
    if as_json:
        print(json.dumps({name: dict(zip(_POSE_KEYS, row, strict=True)) for name, row in table.items()}))
        return
    print(f"{f'{trials} trials':20}{'x (mm)':>12}{'y (mm)':>12}{'heading (deg)':>15}")
    for name, (x_mm, y_mm, heading_deg) in table.items():
        print(f"{name.replace('_', ' '):20}{x_mm:z12.2f}{y_mm:z12.2f}{heading_deg:z15.3f}")
