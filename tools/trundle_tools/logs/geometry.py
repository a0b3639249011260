"""Resolves a log's geometry from the command-line flags, a board file and the log itself."""

from dataclasses import dataclass

from trundle.core.geometry import Geometry
from trundle_tools.boards import load_board
from trundle_tools.errors import UserError


@dataclass(frozen=True)
class GeometryFlags:
    """Command-line geometry. Each value overrides `board`, which overrides the log's geometry."""

    board: str | None = None
    wheel_diameter: float | None = None
    left_diameter: float | None = None
    right_diameter: float | None = None
    track: float | None = None
    counts_per_turn: float | None = None

    def _get_overrides(self) -> list[float | None]:
        diameters = (self.left_diameter, self.right_diameter)
        resolved_diameters = [self.wheel_diameter if diameter_mm is None else diameter_mm for diameter_mm in diameters]
        return [*resolved_diameters, self.track, self.counts_per_turn]

    def needs_default(self, recorded: Geometry | None, has_counts: bool) -> bool:
        """Whether a value is missing. `counts_per_turn` is required only if `has_counts`."""
        needed = self._get_overrides() if has_counts else self._get_overrides()[:-1]
        return self.board is None and recorded is None and None in needed

    def resolve_geometry(self, recorded: Geometry | None, default_board: str) -> Geometry:
        if recorded and self.board is None:
            base_values = [*recorded.diameters_mm, recorded.track_mm, recorded.counts_per_turn]
        else:
            board = load_board(default_board if self.board is None else self.board)["geometry"]
            base_values = [board[key] for key in ("left_diameter_mm", "right_diameter_mm", "track_mm")]
            base_values.append(board["counts_per_motor_turn"] * board["gear_ratio"])
        values = [
            base_value if override is None else override
            for base_value, override in zip(base_values, self._get_overrides(), strict=True)
        ]
        for name, length_mm in zip(("left diameter", "right diameter", "track"), values, strict=False):
            if 0 < length_mm < 2:
                raise UserError(f"a {name} of {length_mm:g} mm looks like metres: give {length_mm * 1000:g}")
        try:
            return Geometry(*values)
        except (ValueError, ArithmeticError) as error:
            raise UserError(f"the geometry cannot be used: {error}") from None


def describe_geometry(geometry: Geometry) -> str:
    left, right = geometry.diameters_mm
    return (
        f"wheels of {left:g} and {right:g} mm, a track of {geometry.track_mm:g} mm "
        f"and {geometry.counts_per_turn:g} counts per turn"
    )
