"""A `World` with rigid-body dynamics on MuJoCo: mass, slip, backlash, slopes and solid walls."""

import cmath
import math
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from trundle_tools.errors import print_warning
from trundle_tools.sim.floor import Segment, cast_ray, get_outline_size_mm, validate_number
from trundle_tools.sim.motor import Motor
from trundle_tools.sim.rigid_body import (
    CASTER_LOAD_FRACTION,
    WHEEL_MASS_FRACTION,
    DriveParameters,
    ModelParameters,
    RigidBody,
)
from trundle_tools.sim.world import STATIC_FRICTION_RATIO, World

HARD_FLOOR, CARPET = 0.015, 0.06  # values of `rolling_resistance`
GRAVITY_M_S2 = 9.81
_REFERENCE_TRACK_MM = 155
# Added to twice the rolling resistance, as the caster also sinks into the floor.
_CASTER_FRICTION = 0.15
_MAX_STEP_S = 0.005  # update interval of the currents, slip directions and battery voltage
_MAX_PENETRATION_MM = 3  # deeper than any collision penetrates a wall
_NEAR_WALL_COUNT = 200  # MuJoCo receives only the nearest walls, as a map may have thousands
_STANDSTILL_M_S = 2e-5
_SLEEP_AFTER_S = 0.05
_RANGES = {
    "mass_kg": (0.001, 10_000),
    "track_mm": (10, 5000),
    "slope_deg": (-60, 60),
    "grip": (0, 5),
    "backlash_deg": (0, 90),
    "rolling_resistance": (0, 1),
}
_WHEEL_RANGES = {
    "diameter_mm": (1, 2000),
    "gain_mm_s": (1, 100_000),
    "time_constant_s": (0.001, 100),
    "friction": (0, 10),
}
_get_model_settings = attrgetter(
    "walls", *_RANGES, *(f"{side}.{name}" for side in ("left", "right") for name in (*_WHEEL_RANGES, "blocked"))
)
_get_motor_inputs = attrgetter(
    "duty", "coasting", "supply", "strength", "dead_band", "motor_reversed", "coasts_between_pulses"
)
_get_motion_state = attrgetter("x_mm", "y_mm", "heading_rad", "left.speed_mm_s", "right.speed_mm_s")


def _compute_floor_drag(rolling_resistance: float) -> tuple[float, float]:
    """Return the drag of (one wheel, the caster) as fractions of the robot's weight."""
    caster_friction = _CASTER_FRICTION + 2 * rolling_resistance
    return rolling_resistance * (1 - CASTER_LOAD_FRACTION) / 2, caster_friction * CASTER_LOAD_FRACTION


def _find_nearest_walls(walls: list[Segment], position: complex, min_radius_mm: float) -> tuple[list[Segment], float]:
    """Return the walls within a radius of `position`, and that radius (`min_radius_mm` or more)."""
    if len(walls) <= _NEAR_WALL_COUNT:
        return walls, math.inf
    starts, ends = np.array(walls, float).view(complex).T
    segment_fraction = np.clip(((position - starts) / (ends - starts)).real, 0, 1)
    distances_mm = np.abs(starts + segment_fraction * (ends - starts) - position)
    radius_mm = max(min_radius_mm, float(np.partition(distances_mm, _NEAR_WALL_COUNT)[_NEAR_WALL_COUNT]))
    return [walls[i] for i in np.flatnonzero(distances_mm <= radius_mm)], radius_mm


class PhysicsWorld(World):
    """With the default mass, on a level hard floor, the robot matches its board file."""

    left: Motor
    right: Motor
    mass_kg: float = 0.5  # at `_REFERENCE_TRACK_MM`
    slope_deg: float = 0.0  # uphill is towards +x
    grip: float = 0.8
    backlash_deg: float = 0.0
    rolling_resistance: float = HARD_FLOOR

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._motors = self.left, self.right = Motor(config, "left"), Motor(config, "right")
        # Exponent below 3, as large robots are proportionally flatter.
        self.mass_kg *= math.pow(self.track_mm / _REFERENCE_TRACK_MM, 2.5)
        self._default_mass_kg = self.mass_kg
        # A board file is measured on a floor, so its friction includes that floor's drag.
        wheel_drag, caster_drag = _compute_floor_drag(HARD_FLOOR)
        self._default_drag_n = (wheel_drag + caster_drag / 2) * self._default_mass_kg * GRAVITY_M_S2
        self._min_stall_force_n = self._default_drag_n / min(max(self.left.friction, 0.01), 0.05)
        self._body = self._build_body()
        self._motion = _get_motion_state(self)
        self._inputs: object = None
        self._standstill_s = 0.0

    def _build_body(self) -> RigidBody:
        for name, limits in _RANGES.items():
            validate_number(f"world.{name}", getattr(self, name), *limits)
        drives, self._dampings_kg_s, self._frictions_n = [], [], []
        for side, motor in zip(("left", "right"), self._motors, strict=True):
            for name, limits in _WHEEL_RANGES.items():
                validate_number(f"world.{side}.{name}", getattr(motor, name), *limits)
            # The body and the rotor each contribute half of the time constant, unless the stall
            # force would be below `_min_stall_force_n`; then damping and rotor mass increase.
            gain_m_s, motor_tau_s = motor.gain_mm_s / 1000, motor.time_constant_s
            damping = max(self._default_mass_kg / motor_tau_s, self._min_stall_force_n / gain_m_s)
            wheel_kg = self._default_mass_kg * WHEEL_MASS_FRACTION
            rotor_kg = damping * motor_tau_s - self._default_mass_kg / 2 - wheel_kg
            drives.append(DriveParameters(motor.diameter_mm / 2000, rotor_kg, wheel_kg, motor.blocked))
            self._dampings_kg_s.append(damping)
            self._frictions_n.append(damping * gain_m_s * motor.friction)
        slope_rad = math.radians(self.slope_deg)
        weight_n = self.mass_kg * GRAVITY_M_S2 * math.cos(slope_rad)
        wheel_drag, caster_drag = _compute_floor_drag(self.rolling_resistance)
        tyre_friction = self.grip * (1 - CASTER_LOAD_FRACTION) / 2
        self._floor_friction_n = (tyre_friction * weight_n, wheel_drag * weight_n, caster_drag * weight_n)
        self._model_settings = (list(self.walls), *_get_model_settings(self)[1:])
        self._build_position = complex(self.x_mm, self.y_mm)
        self._near_walls, radius_mm = _find_nearest_walls(self.walls, self._build_position, 3 * self.track_mm)
        # Travel before the robot could touch a wall outside `_near_walls`.
        self._free_travel_mm = radius_mm - self.track_mm
        parameters = ModelParameters(
            self.mass_kg,
            self.track_mm / 1000,
            drives,
            math.radians(self.backlash_deg),
            GRAVITY_M_S2 * math.sin(slope_rad),
            self._near_walls,
        )
        return RigidBody(parameters)

    def step(self, dt_s: float) -> None:
        self._apply_changes()
        self.time_s += dt_s
        step_count = math.ceil(dt_s / _MAX_STEP_S - 1e-9)
        for _ in range(step_count):
            # Skip integration once the robot is at standstill.
            if self._standstill_s < _SLEEP_AFTER_S:
                if self._is_wall_set_stale():
                    self._rebuild_body()
                self._integrate_step(dt_s / step_count)

    def _is_wall_set_stale(self) -> bool:
        return abs(complex(self.x_mm, self.y_mm) - self._build_position) > self._free_travel_mm

    def _rebuild_body(self) -> None:
        previous_body, self._body = self._body, self._build_body()
        self._body.copy_state_from(previous_body)

    def _apply_changes(self) -> None:
        """Apply the attributes that have been assigned since the last step."""
        motion, settings_changed = _get_motion_state(self), _get_model_settings(self) != self._model_settings
        if settings_changed or self._is_wall_set_stale():
            self._rebuild_body()
        if settings_changed or motion != self._motion:
            self._set_body_pose(motion[3:] != self._motion[3:])
            self._motion, self._standstill_s = motion, 0.0
        inputs = _get_motor_inputs(self.left), _get_motor_inputs(self.right)
        if inputs != self._inputs or self._pending_knock_rad:
            self._inputs, self._standstill_s = inputs, 0.0

    def _set_body_pose(self, set_speeds: bool) -> None:
        body = self._body
        body.rotate_body(self.heading_rad - body.positions[2])
        body.positions[:2] = self.x_mm / 1000, self.y_mm / 1000
        if set_speeds:
            body.set_wheel_speeds(self.left.speed_mm_s / 1000, self.right.speed_mm_s / 1000)
        if self._is_overlapping_wall():
            print_warning(
                "the robot stands in a wall, which will throw it out: "
                f"keep walls at least {self.track_mm * 0.75:.0f} mm from its middle"
            )

    def _is_overlapping_wall(self) -> bool:
        half_length_mm, half_width_mm = (size / 2 - _MAX_PENETRATION_MM for size in get_outline_size_mm(self.track_mm))
        centre, direction = complex(self.x_mm, self.y_mm), cmath.rect(1, self.heading_rad)
        signs = ((1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1))
        corners = [centre + direction * complex(x * half_length_mm, y * half_width_mm) for x, y in signs]
        walls = self._near_walls
        return any(
            cast_ray(start.real, start.imag, (end - start).real, (end - start).imag, walls) <= 1
            for start, end in pairwise(corners)
        )

    def _integrate_step(self, dt_s: float) -> None:
        body = self._body
        if self._pending_knock_rad:
            body.rotate_body(self._consume_knock_rad(dt_s))
            self._standstill_s = 0.0
        positions_before, speeds = body.positions.tolist(), body.speeds.tolist()
        supply = self.battery_share - self._compute_sag_fraction()
        for side, motor in enumerate(self._motors):
            rim_m_s, gain_m_s = speeds[3 + 2 * side] * motor.diameter_mm / 2000, motor.gain_mm_s / 1000
            current, current_slope = motor.compute_current(rim_m_s / gain_m_s, supply)
            damping, friction_n = self._dampings_kg_s[side], self._frictions_n[side]
            if abs(rim_m_s) < _STANDSTILL_M_S:
                friction_n *= STATIC_FRICTION_RATIO
            force_n = damping * (current * gain_m_s + current_slope * rim_m_s)
            body.set_motor_forces(side, force_n, damping * current_slope, max(friction_n - self._default_drag_n, 0.0))
        body.set_floor_friction(*self._floor_friction_n)
        body.advance_time(dt_s, positions_before[2] + speeds[2] * dt_s / 2)

        positions_after, speeds = body.positions.tolist(), body.speeds.tolist()
        self.x_mm, self.y_mm = positions_after[0] * 1000, positions_after[1] * 1000
        self.heading_rad = positions_after[2]
        speed_sum_m_s = abs(speeds[0]) + abs(speeds[1]) + abs(speeds[2]) * self.track_mm / 2000
        for joint, motor in ((3, self.left), (5, self.right)):
            if motor.blocked:
                motor.speed_mm_s = 0.0
                continue
            radius_mm = motor.diameter_mm / 2
            # The encoder is on the motor side of the backlash.
            motor.add_travel((positions_after[joint] - positions_before[joint]) * radius_mm)
            motor.travel_mm += (positions_after[joint + 1] - positions_before[joint + 1]) * radius_mm
            speed_mm_s = (speeds[joint] + speeds[joint + 1]) * radius_mm
            motor.speed_mm_s = speed_mm_s if abs(speed_mm_s) > _STANDSTILL_M_S * 1000 else 0.0
            speed_sum_m_s += (abs(speeds[joint]) + abs(speeds[joint + 1])) * radius_mm / 1000
        self._standstill_s = self._standstill_s + dt_s if speed_sum_m_s < _STANDSTILL_M_S else 0.0
        self._motion = _get_motion_state(self)
