"""The MuJoCo model of the robot: a box that translates and rotates on a plane, in SI units.

The tyres and caster are dry-friction constraints on their slip velocity. MuJoCo's own floor
contacts lift a sliding body, so a slipping tyre would bounce and need a much shorter time step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from trundle_tools.errors import UserError
from trundle_tools.sim.floor import Segment, get_outline_size_mm

try:
    import mujoco
except ModuleNotFoundError as error:
    raise UserError(
        "physics needs MuJoCo, which is not installed: "
        "run `pip install mujoco`, or install Trundle with its extra, as `trundle[physics]`"
    ) from error

CASTER_LOAD_FRACTION = 0.1  # fraction of the weight on the caster
WHEEL_MASS_FRACTION = 0.02  # a wheel's equivalent mass at its rim, over the default robot mass
_CASTER_OFFSET_RATIO = 0.4  # caster distance behind the axle, over the track width
_GYRATION_RADIUS_RATIO = 0.35  # radius of gyration, over the track width
_WALL_FRICTION = 0.2
# Half the wall thickness: MuJoCo 3.3 loses a contact that is deeper than the wall is thick. The
# body is shrunk by the same amount.
_HALF_WALL_M = 0.002
_STEP_S = 0.00125
_LOCKED_INERTIA_RATIO = 1e8  # inertia of a locked joint, as a multiple of the rotor's
# MuJoCo scales the tolerance by the mean inertia, which a locked joint dominates.
_TOLERANCE = 1e-10 / _LOCKED_INERTIA_RATIO
# Below these slip speeds friction acts in every direction; above them it only opposes the slip.
_TYRE_STICTION_M_S = 0.02
_CASTER_STICTION_M_S = 0.001
# Friction stops a slip within one step if it can, with the least compliance that MuJoCo allows.
_DRY_FRICTION_ATTRIBUTES = f'solreffriction="-1 {-1 / _STEP_S}" solimpfriction=".9999 .9999 .001" frictionloss="1"'
_STIFF_CONTACT = f"{2 * _STEP_S} 1", ".99 .99 .001"


class DriveParameters(NamedTuple):
    """One side's gearbox and wheel."""

    radius_m: float
    rotor_kg: float  # the motor's inertia, as a mass at the rim
    wheel_kg: float
    blocked: bool


class ModelParameters(NamedTuple):
    """The parameters that can only be changed by recompiling the MuJoCo model."""

    mass_kg: float
    track_m: float
    drives: Sequence[DriveParameters]
    backlash_rad: float
    downhill_m_s2: float
    walls: Sequence[Segment]


class RigidBody:
    """The joints are x, y and heading, then each side's motor and gear backlash."""

    def __init__(self, parameters: ModelParameters) -> None:
        self._half_track_m, self._caster_m = parameters.track_m / 2, parameters.track_m * _CASTER_OFFSET_RATIO
        self._drives, self._backlash_rad = parameters.drives, parameters.backlash_rad
        self._model = model = mujoco.MjModel.from_xml_string(_format_mjcf(parameters))
        self._data = data = mujoco.MjData(model)
        self.positions, self.speeds = data.qpos, data.qvel
        # Cache the arrays: the attribute lookup costs more than a write, and memoryviews are
        # fastest.
        self._options = model.opt
        self._torques, self._damping = data.qfrc_applied.data, model.dof_damping.data
        self._motor_friction, self._friction_limits = model.dof_frictionloss.data, model.tendon_frictionloss.data
        self._coefficients = model.wrap_prm.data
        self._warnings = data.warning.number.data
        self._tendon_starts = model.tendon_adr.tolist()
        self._cos, self._sin = 1.0, 0.0

    def copy_state_from(self, other: "RigidBody") -> None:
        self.positions[:], self.speeds[:] = other.positions, other.speeds
        self._cos, self._sin = other._cos, other._sin
        half_backlash_rad = self._backlash_rad / 2
        for motor_joint, drive in zip((3, 5), self._drives, strict=True):
            self.positions[motor_joint + 1] = min(
                max(self.positions[motor_joint + 1], -half_backlash_rad), half_backlash_rad
            )
            if drive.blocked:
                self.speeds[motor_joint] = 0
            if drive.blocked or not half_backlash_rad:
                self.speeds[motor_joint + 1] = 0

    def rotate_body(self, angle_rad: float) -> None:
        """Rotate the body and its velocity by `angle_rad`, without turning the wheels."""
        rotation = complex(math.cos(angle_rad), math.sin(angle_rad))
        speed, direction = complex(*self.speeds[:2]) * rotation, complex(self._cos, self._sin) * rotation
        self.speeds[:2] = speed.real, speed.imag
        self._cos, self._sin = direction.real, direction.imag
        self.positions[2] += angle_rad

    def set_wheel_speeds(self, left_m_s: float, right_m_s: float) -> None:
        """Set all joint velocities to those for rolling at these wheel speeds without slip."""
        forward, heading = (left_m_s + right_m_s) / 2, self.positions[2]
        self._cos, self._sin = math.cos(heading), math.sin(heading)
        yaw_rate_rad_s = (right_m_s - left_m_s) / self._half_track_m / 2
        left, right = self._drives
        self.speeds[:3] = forward * self._cos, forward * self._sin, yaw_rate_rad_s
        self.speeds[3:] = left_m_s / left.radius_m, 0, right_m_s / right.radius_m, 0

    def set_motor_forces(self, side: int, force_n: float, damping_kg_s: float, friction_n: float) -> None:
        """Set the motor's `force_n`, `damping_kg_s` and `friction_n`, all referred to the rim."""
        joint, radius = 3 + 2 * side, self._drives[side].radius_m
        self._torques[joint] = force_n * radius
        self._damping[joint] = damping_kg_s * radius * radius
        self._motor_friction[joint] = friction_n * radius

    def set_floor_friction(self, tyre_n: float, rolling_n: float, caster_n: float) -> None:
        """Split each contact's friction limit between its two axes, by the slip direction."""
        x, y, yaw_rate_rad_s, left, left_backlash, right, right_backlash = self.speeds.tolist()
        forward, sideways = x * self._cos + y * self._sin, y * self._cos - x * self._sin
        tangential_m_s = yaw_rate_rad_s * self._half_track_m
        left_slip = forward - tangential_m_s - (left + left_backlash) * self._drives[0].radius_m
        right_slip = forward + tangential_m_s - (right + right_backlash) * self._drives[1].radius_m
        limits = self._friction_limits
        limits[0], left_across = _split_friction(tyre_n, left_slip, sideways, _TYRE_STICTION_M_S)
        limits[1], right_across = _split_friction(tyre_n, right_slip, sideways, _TYRE_STICTION_M_S)
        limits[2], limits[4] = _split_friction(
            caster_n, forward, sideways - yaw_rate_rad_s * self._caster_m, _CASTER_STICTION_M_S
        )
        limits[3] = left_across + right_across
        limits[5] = limits[6] = rolling_n

    def advance_time(self, dt_s: float, heading_rad: float) -> None:
        """Integrate for `dt_s`. `heading_rad` is the heading at the midpoint of the interval."""
        self._cos, self._sin = cos, sin = math.cos(heading_rad), math.sin(heading_rad)
        coefficients = self._coefficients
        for tendon_start in self._tendon_starts[:3]:
            coefficients[tendon_start], coefficients[tendon_start + 1] = cos, sin
        for tendon_start in self._tendon_starts[3:5]:
            coefficients[tendon_start], coefficients[tendon_start + 1] = -sin, cos
        step_count = math.ceil(dt_s / _STEP_S - 1e-9) or 1
        self._options.timestep = dt_s / step_count
        mujoco.mj_step(self._model, self._data, step_count)
        # Otherwise MuJoCo would continue from the origin, or drop a contact.
        if any(self._warnings):
            raise ArithmeticError("the physics broke down: a setting of the world is too extreme")


def _split_friction(limit_n: float, along: float, across: float, stiction_m_s: float) -> tuple[float, float]:
    scale = limit_n / math.hypot(along, across, stiction_m_s)
    return scale * math.hypot(along, stiction_m_s), scale * math.hypot(across, stiction_m_s)


def _format_mjcf(parameters: ModelParameters) -> str:
    mass_kg, track_m, drives, backlash_rad, downhill_m_s2, walls = parameters
    caster_m, inertia = track_m * _CASTER_OFFSET_RATIO, mass_kg * (track_m * _GYRATION_RADIUS_RATIO) ** 2
    half_length, half_width = (mm / 2000 - _HALF_WALL_M for mm in get_outline_size_mm(track_m * 1000))
    left, right = (drive.radius_m for drive in drives)
    # Each tendon's velocity is a slip. `advance_time` rotates the x and y coefficients to the
    # heading.
    slips: tuple[dict[str, float], ...] = (
        {"x": 1, "y": 1, "heading": -track_m / 2, "motor0": -left, "backlash0": -left},  # left tyre
        {"x": 1, "y": 1, "heading": track_m / 2, "motor1": -right, "backlash1": -right},
        {"x": 1, "y": 1},  # the caster, forwards
        {"x": 1, "y": 1},  # both tyres, sideways
        {"x": 1, "y": 1, "heading": -caster_m},  # the caster, sideways
        {"motor0": left, "backlash0": left},  # rolling resistance
        {"motor1": right, "backlash1": right},
    )
    return f"""
    <mujoco>
      <compiler angle="radian"/>
      <size memory="{1 + len(walls) // 50}M"/>
      <option gravity="{-downhill_m_s2} 0 0" cone="elliptic" jacobian="dense"
              tolerance="{_TOLERANCE}">
        <flag island="disable" sensor="disable" actuation="disable"/>
      </option>
      <default>
        <geom type="box" friction="{_WALL_FRICTION}" solref="{_STIFF_CONTACT[0]}" solimp="{_STIFF_CONTACT[1]}"/>
      </default>
      <worldbody>
        {"".join(map(_format_wall_xml, walls))}
        <body>
          <joint name="x" type="slide" axis="1 0 0"/>
          <joint name="y" type="slide" axis="0 1 0"/>
          <joint name="heading" axis="0 0 1"/>
          <inertial pos="{-caster_m * CASTER_LOAD_FRACTION} 0 0" mass="{mass_kg}"
                    diaginertia="{inertia} {inertia} {inertia}"/>
          <geom size="{half_length} {half_width} 1"/>
          {"".join(_format_wheel_xml(side, drive, backlash_rad) for side, drive in enumerate(drives))}
        </body>
      </worldbody>
      <tendon>{"".join(map(_format_tendon_xml, slips))}</tendon>
    </mujoco>"""


def _format_wheel_xml(side: int, drive: DriveParameters, backlash_rad: float) -> str:
    """Return one wheel's MJCF body. The wheel's mass is included in the chassis."""
    rotor_inertia, wheel_inertia = drive.rotor_kg * drive.radius_m**2, drive.wheel_kg * drive.radius_m**2
    backlash_attributes = f'armature="{rotor_inertia * _LOCKED_INERTIA_RATIO}"'
    if backlash_rad and not drive.blocked:
        backlash_attributes = f'range="{-backlash_rad / 2} {backlash_rad / 2}" '
        backlash_attributes += f'solreflimit="{_STIFF_CONTACT[0]}" solimplimit=".999 .999 .001"'
    return f"""
    <body>
      <joint name="motor{side}" axis="0 1 0" damping="1" {_DRY_FRICTION_ATTRIBUTES}
             armature="{rotor_inertia * _LOCKED_INERTIA_RATIO if drive.blocked else rotor_inertia}"/>
      <joint name="backlash{side}" axis="0 1 0" {backlash_attributes}/>
      <inertial pos="0 0 0" mass="1e-9" diaginertia="{wheel_inertia / 1.9} {wheel_inertia} {wheel_inertia / 1.9}"/>
    </body>"""


def _format_tendon_xml(coefficients: dict[str, float]) -> str:
    joints = "".join(f'<joint joint="{name}" coef="{coefficient}"/>' for name, coefficient in coefficients.items())
    return f"<fixed {_DRY_FRICTION_ATTRIBUTES}>{joints}</fixed>"


def _format_wall_xml(segment: Segment) -> str:
    """Return a wall's MJCF geom, tall enough that a penetration is never resolved upwards."""
    x1, y1, x2, y2 = (mm / 1000 for mm in segment)
    return (
        f'<geom pos="{(x1 + x2) / 2} {(y1 + y2) / 2} 0" euler="0 0 {math.atan2(y2 - y1, x2 - x1)}" '
        f'size="{math.hypot(x2 - x1, y2 - y1) / 2 + _HALF_WALL_M} {_HALF_WALL_M} 2"/>'
    )
