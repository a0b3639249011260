"""The ground-truth robot: motors, encoders and pose, in float64 and independent of the firmware."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any

from trundle_tools.errors import print_warning
from trundle_tools.sim import floor
from trundle_tools.sim.bridges import compute_bridge_output
from trundle_tools.sim.floor import MAX_COORDINATE_MM, validate_number

# Gain factor for each side, since real motors differ from the board file and from each other.
_GAIN_MISMATCH = {"left": 0.98, "right": 1.02}
STATIC_FRICTION_RATIO = 1.2  # static friction over sliding friction
_STALL_SAG_FRACTION = 0.04  # battery voltage drop per stalled motor, over the nominal voltage
_KNOCK_RAD_S = math.radians(300)
_PHYSICS_HINT = "on physics: use `trundle sim --physics`, or the `physics` fixture"


def get_quadrature_levels(count: int) -> tuple[int, int]:
    """Return the levels of channels (A, B) at `count`. A leads B as the count increases."""
    return ((0, 0), (1, 0), (1, 1), (0, 1))[count & 3]


class Wheel:
    """A first-order DC motor with friction and a dead band, and its encoder."""

    __slots__ = (
        "_config",
        "_edges",
        "_standby_pin",
        "blocked",
        "coasting",
        "count",
        "counts_per_turn",
        "dead_band",
        "diameter_mm",
        "duty",
        "edge_offsets",
        "encoder_dead",
        "encoder_reversed",
        "friction",
        "gain_mm_s",
        "motor_reversed",
        "speed_mm_s",
        "strength",
        "supply",
        "time_constant_s",
        "travel_mm",
    )

    def __init__(self, config: dict[str, Any], side: str) -> None:
        self._config = wheel_config = dict(config[side])
        self._standby_pin = config["motors"]["standby_pin"]
        geometry = config["geometry"]
        self.diameter_mm: float = geometry[f"{side}_diameter_mm"]
        self.counts_per_turn: float = geometry["counts_per_motor_turn"] * geometry["gear_ratio"]
        self.gain_mm_s: float = _GAIN_MISMATCH[side] * wheel_config["top_speed_mm_s"] / (1 - wheel_config["dead_band"])
        self.time_constant_s: float = wheel_config["time_constant_s"]
        # Both are fractions of full duty: `dead_band` is lost in the driver; `friction` opposes
        # motion.
        self.dead_band: float = wheel_config["dead_band"] / 2
        self.friction: float = wheel_config["dead_band"] / 2
        self.strength = 1.0
        self.supply = 1.0  # the world's `battery_share`
        self.blocked = False
        self.motor_reversed = False
        self.encoder_reversed = False
        self.encoder_dead = False
        # Position error in counts of each edge in one magnet revolution.
        self.edge_offsets: Sequence[float] = ()
        self.duty = 0.0
        self.coasting = True
        self.speed_mm_s = 0.0
        self.travel_mm = 0.0
        self.count = 0  # the count that the encoder's outputs represent
        self._edges = 0.5  # fractional position in counts; starts midway between two edges

    def read_pins(self, get_level: Callable[[int], float]) -> None:
        """Set `duty` and `coasting` from the driver's inputs. `get_level(pin)` is 0 to 1."""
        if self._standby_pin is not None and not get_level(self._standby_pin):
            self.duty, self.coasting = 0.0, True
            return
        duty, self.coasting = compute_bridge_output(self._config, get_level)
        self.duty = 0.0 - duty if self._config["invert_motor"] else duty

    def add_travel(self, distance_mm: float) -> None:
        """Roll the wheel by `distance_mm`, by motor or external force, and update the encoder."""
        self.travel_mm += distance_mm
        if not self.encoder_dead:
            edges = distance_mm * self.counts_per_turn / (math.pi * self.diameter_mm)
            is_reversed = self._config["invert_encoder"] != self.encoder_reversed
            self._edges += -edges if is_reversed else edges
            nearest_edge, offsets = round(self._edges), self.edge_offsets
            edge_offset = offsets[nearest_edge % len(offsets)] if offsets else 0
            self.count = math.floor(self._edges - edge_offset)

    def compute_battery_load(self) -> float:
        """Return the battery current as a fraction of the stall current."""
        duty = -self.duty if self.motor_reversed else self.duty
        drive = max(abs(duty) * self.supply - self.dead_band, 0.0) * self.strength
        return abs(duty) * drive - duty * self.speed_mm_s / (self.gain_mm_s or math.inf)

    def advance_time(self, dt_s: float) -> float:
        """Advance the motor by `dt_s`, and return the distance rolled in mm."""
        speed, duty = self.speed_mm_s, -self.duty if self.motor_reversed else self.duty
        volts = abs(duty) * self.supply - self.dead_band
        drive = math.copysign(volts, duty) * self.strength if volts > 0 else 0.0
        if self.blocked or (not speed and abs(drive) <= self.friction * STATIC_FRICTION_RATIO):
            self.speed_mm_s = 0.0
            return 0.0
        steady_speed = self.gain_mm_s * (drive - math.copysign(self.friction, speed or drive))
        motor_tau_s = self.time_constant_s
        if self.coasting:  # an open circuit gives no braking
            new_speed = speed + steady_speed * dt_s / motor_tau_s
            distance = (speed + new_speed) / 2 * dt_s
        else:
            new_speed = steady_speed + (speed - steady_speed) * math.exp(-dt_s / motor_tau_s)
            distance = steady_speed * dt_s + (speed - new_speed) * motor_tau_s
        # The wheel stops within this step, and must overcome static friction again.
        if new_speed * speed < 0:
            distance = speed / 2 * dt_s * speed / (speed - new_speed)
            new_speed = 0.0
        self.speed_mm_s = new_speed
        self.add_travel(distance)
        return distance


class _PhysicsOnlyAttribute:
    """Descriptor that rejects a setting that the base `World` would ignore. Subclasses may set it."""

    def __set_name__(self, _owner: type, name: str) -> None:
        self._name = name

    def __get__(self, world: "World | None", _owner: type) -> Any:
        if world is None or self._name not in vars(world):
            raise AttributeError(f"world.{self._name} exists only {_PHYSICS_HINT}")
        return vars(world)[self._name]

    def __set__(self, world: "World", value: object) -> None:
        if type(world) is World:
            raise AttributeError(f"world.{self._name} works only {_PHYSICS_HINT}")
        vars(world)[self._name] = value


class World:
    """The robot's ground-truth state, which the firmware observes only through its sensors."""

    mass_kg: Any = _PhysicsOnlyAttribute()
    slope_deg: Any = _PhysicsOnlyAttribute()
    grip: Any = _PhysicsOnlyAttribute()
    backlash_deg: Any = _PhysicsOnlyAttribute()
    rolling_resistance: Any = _PhysicsOnlyAttribute()
    _battery_v_override: float | None = None

    def __init__(self, config: dict[str, Any]) -> None:
        self.left = Wheel(config, "left")
        self.right = Wheel(config, "right")
        self.track_mm: float = config["geometry"]["track_mm"]
        self._swapped, self._count_offsets = False, (0, 0)
        self.time_s = 0.0
        self.x_mm = self.y_mm = self.heading_rad = 0.0
        self.nominal_battery_v = 6.0
        self.walls: list[floor.Segment] = []
        self.lines: list[floor.Line] = []
        self._has_crossed_wall = False
        self._pending_knock_rad = 0.0  # rotation from `knock` that is not yet applied

    @property
    def battery_share(self) -> float:
        """The no-load battery voltage, as a fraction of `nominal_battery_v`."""
        return self.left.supply

    @battery_share.setter
    def battery_share(self, fraction: float) -> None:
        self.left.supply = self.right.supply = validate_number("battery_share", fraction, 0, 3)

    @property
    def battery_v(self) -> float:
        """The voltage at the battery's terminals, which sags with the load."""
        if self._battery_v_override is not None:
            return self._battery_v_override
        return self.nominal_battery_v * (self.battery_share - self._compute_sag_fraction())

    @battery_v.setter
    def battery_v(self, volts: float) -> None:
        """Override the voltage. Allowed only in a user's subclass, for a custom battery model."""
        if type(self).__module__.startswith("trundle_tools."):
            raise AttributeError("world.battery_v is read-only: set world.battery_share")
        self._battery_v_override = volts

    def _compute_sag_fraction(self) -> float:
        return _STALL_SAG_FRACTION * (self.left.compute_battery_load() + self.right.compute_battery_load())

    def add_wall(self, x1: float, y1: float, x2: float, y2: float) -> None:
        """Add a thin wall from (x1, y1) to (x2, y2), in mm. It is solid only in `PhysicsWorld`."""
        self.walls.append(floor.validate_segment("add_wall", x1, y1, x2, y2))

    def add_line(self, x1: float, y1: float, x2: float, y2: float, width: float = 19) -> None:
        """Add a dark line of `width` from (x1, y1) to (x2, y2), all in mm."""
        width = validate_number("add_line's width", width, 0.1, MAX_COORDINATE_MM)
        self.lines.append((*floor.validate_segment("add_line", x1, y1, x2, y2), width))

    def darkness(self, ahead_mm: float = 0, left_mm: float = 0) -> float:
        """Read a line sensor at (`ahead_mm`, `left_mm`) from the axle's centre: 0 floor, 1 line."""
        offset = complex(
            validate_number("ahead_mm", ahead_mm, -MAX_COORDINATE_MM, MAX_COORDINATE_MM),
            validate_number("left_mm", left_mm, -MAX_COORDINATE_MM, MAX_COORDINATE_MM),
        )
        self.on_sensor_read()
        offset *= cmath.rect(1, self.heading_rad)
        return floor.compute_darkness(self.x_mm + offset.real, self.y_mm + offset.imag, self.lines)

    def range_mm(self, bearing_deg: float = 0) -> float:
        """Return the distance from the outline to a wall `bearing_deg` to the left, or infinity."""
        bearing = math.radians(validate_number("bearing_deg", bearing_deg, -3600, 3600))
        self.on_sensor_read()
        length_mm, width_mm = floor.get_outline_size_mm(self.track_mm)
        outline_distance_mm = 0.5 / max(abs(math.cos(bearing)) / length_mm, abs(math.sin(bearing)) / width_mm)
        ray = cmath.rect(1, self.heading_rad + bearing)
        distance = floor.cast_ray(self.x_mm, self.y_mm, ray.real, ray.imag, self.walls)
        return max(distance - outline_distance_mm, 0.0)

    def on_sensor_read(self) -> None:
        """Hook that `Simulation` patches to consume time, so that sensor polling loops terminate."""

    def knock(self, degrees: float) -> None:
        """Rotate the robot left by `degrees` over the next steps, without turning the wheels."""
        self._pending_knock_rad += math.radians(validate_number("knock's degrees", degrees, -3600, 3600))

    def _consume_knock_rad(self, dt_s: float) -> float:
        """Remove and return the part of `_pending_knock_rad` that is applied during `dt_s`."""
        angle_rad = math.copysign(min(abs(self._pending_knock_rad), _KNOCK_RAD_S * dt_s), self._pending_knock_rad)
        self._pending_knock_rad -= angle_rad
        return angle_rad

    def pose(self) -> tuple[float, float, float]:
        """The true (x, y, heading), in the units of `robot.pose()`."""
        return self.x_mm, self.y_mm, 180 - (180 - math.degrees(self.heading_rad)) % 360

    def set_pose(self, x_mm: float, y_mm: float, heading_deg: float) -> None:
        """Set the ground-truth pose without changing the firmware's odometry."""
        self.x_mm, self.y_mm, self.heading_rad = x_mm, y_mm, math.radians(heading_deg)

    def get_counts(self) -> tuple[int, int]:
        """Return the counts at the (left, right) encoder inputs, allowing for `encoders_swapped`."""
        left, right = (self.right, self.left) if self._swapped else (self.left, self.right)
        return left.count + self._count_offsets[0], right.count + self._count_offsets[1]

    @property
    def encoders_swapped(self) -> bool:
        return self._swapped

    @encoders_swapped.setter
    def encoders_swapped(self, swapped: bool) -> None:
        """Swap the encoders for later edges only; `_count_offsets` keeps the counts continuous."""
        counts_before = self.get_counts()
        self._swapped, self._count_offsets = swapped, (0, 0)
        counts_after = self.get_counts()
        self._count_offsets = (counts_before[0] - counts_after[0], counts_before[1] - counts_after[1])

    def step(self, dt_s: float) -> None:
        self.time_s += dt_s
        left_mm, right_mm = self.left.advance_time(dt_s), self.right.advance_time(dt_s)
        half_turn_rad = (right_mm - left_mm) / self.track_mm / 2
        chord_mm = (left_mm + right_mm) / 2
        if half_turn_rad:
            chord_mm *= math.sin(half_turn_rad) / half_turn_rad
        dx = chord_mm * math.cos(self.heading_rad + half_turn_rad)
        dy = chord_mm * math.sin(self.heading_rad + half_turn_rad)
        if self.walls and not self._has_crossed_wall:
            self._warn_if_crossing_wall(dx, dy)
        self.x_mm += dx
        self.y_mm += dy
        self.heading_rad += 2 * half_turn_rad
        if self._pending_knock_rad:
            self.heading_rad += self._consume_knock_rad(dt_s)

    def _warn_if_crossing_wall(self, dx: float, dy: float) -> None:
        if floor.cast_ray(self.x_mm, self.y_mm, dx, dy, self.walls) <= 1:
            self._has_crossed_wall = True
            print_warning(f"the robot drove through a wall. Walls are solid only {_PHYSICS_HINT}")
