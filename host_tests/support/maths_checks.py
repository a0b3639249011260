"""Checks of the maths modules that run unchanged on CPython and on MicroPython.

Each takes `round_count` random rounds, and the `relative_error` of the platform's floats.
"""

from math import cos, pi, radians, sin, sqrt

from trundle import kinematics, steering
from trundle.arm import FiveBar, OutOfReach, TurningTwoLink, TwoLink
from trundle.omni import limit_rates, mecanum_base, omni_base


class PortableRandom:
    """A seeded generator with the same sequence on every platform, unlike `random`."""

    seed = 1

    def __init__(self):
        self.state = self.seed * 7654321

    def uniform(self, low, high):
        self.state = self.state * 48271 % 2147483647
        return low + (high - low) * (self.state / 2147483647)

    def draw_values(self, count, limit):
        return [self.uniform(-limit, limit) for _ in range(count)]

    def choice(self, options):
        return options[int(self.uniform(0, len(options))) % len(options)]


def assert_close(actual, expected, tolerance):
    assert len(actual) == len(expected), (actual, expected)
    assert all(abs(actual[i] - expected[i]) <= tolerance for i in range(len(actual))), (actual, expected)


def assert_raises(error_type, expected_text, function, *arguments):
    try:
        result = function(*arguments)
    except error_type as error:
        assert expected_text in str(error), error
    else:
        raise AssertionError((arguments, result))


def convert_to_radians(*degrees):
    return [radians(angle) for angle in degrees]


def check_exact_step_as_the_arc_straightens(round_count, relative_error):
    for power in range(8, 24, 3):
        turn = 2.0**-power
        x, y, heading = kinematics.exact_step((0, 0, 0), 1, 1 + turn, 1)
        length = 1 + turn / 2
        expected = length * (1 - turn**2 / 6), length * (0.5 - turn**2 / 24), 1
        assert_close((x, y / turn, heading / turn), expected, 1e-6)


def check_plans_arrive_by_a_short_path(round_count, relative_error):
    rng = PortableRandom()

    def draw_edge_case_angle():
        offset = rng.choice((0, 0, 1e-7, -1e-6, 1e-4, -0.01, 1, pi)) * rng.uniform(0, 1)
        return rng.choice((0, pi, -pi, pi / 2, -pi / 2)) + offset

    for _ in range(round_count):
        start = tuple(rng.draw_values(2, 1000) + rng.draw_values(1, 7))
        distance = rng.choice((0, 1e-4, 0.02, 1, 300, 300, 5000, 5000))
        bearing = draw_edge_case_angle()
        x, y = kinematics.to_world(start, (distance * cos(bearing), distance * sin(bearing)))
        goal = (x, y, rng.choice((None, start[2] + draw_edge_case_angle(), start[2] + draw_edge_case_angle())))
        sign = rng.choice((1, -1))
        for planner, detour in ((steering.turn_straight_turn, 1), (steering.two_arcs, 3)):
            pose, length = start, 0
            commands = planner(start, goal, 150, 200, sign < 0)
            for left, right, seconds in commands:
                assert max(abs(left), abs(right)) == 200 and seconds > 0
                assert sign * (left + right) >= 0
                pose = kinematics.exact_step(pose, left * seconds, right * seconds, 150)
                length += abs(left + right) / 2 * seconds
            assert len(commands) <= 3 and length <= detour * distance * 1.001 + 0.01
            assert_close(pose[:2], (x, y), 0.015 + distance * (1e-5 + relative_error))
            if goal[2] is not None:
                assert_close([kinematics.wrap_angle(pose[2] - goal[2])], [0], 2e-5 + relative_error)


def check_rows_of_four_omni_wheels(round_count, relative_error):
    for odd, even in ((90, 90), (90, 120)):
        base = omni_base([(i * pi / 2, even if i % 2 else odd, 30) for i in range(4)])
        expected = (0, 1, odd), (-1, 0, even), (0, -1, odd), (1, 0, even)
        for i in range(4):
            assert_close([value * 30 for value in base.rows[i]], expected[i], 100 * relative_error)
        assert_close(base.forward((1, 0, -1, 0)), (0, 30, 0), 30 * relative_error)


def check_omni_round_trips(round_count, relative_error):
    rng = PortableRandom()
    for _ in range(round_count):
        count, unit = rng.choice((3, 4, 5, 8)), rng.choice((0.001, 1))
        sizes = [(rng.uniform(50, 300), rng.uniform(20, 60)) for _ in range(count)]
        wheels = [
            (2 * pi * (i + rng.uniform(0, 0.6)) / count, distance * unit, radius * unit)
            for i, (distance, radius) in enumerate(sizes)
        ]
        mecanum = mecanum_base(wheels[0][1], wheels[1][1], wheels[0][2])
        for base in (omni_base(wheels), mecanum):
            velocity = rng.draw_values(2, 500 * unit) + rng.draw_values(1, 3)
            rates = base.inverse(velocity)
            max_rate = max(abs(rate) for rate in rates) / 4
            limited_velocity = base.forward(limit_rates(rates, max_rate))
            assert_close(base.forward(rates)[:2], velocity[:2], 500 * unit * relative_error)
            assert_close([4 * value for value in limited_velocity[:2]], velocity[:2], 500 * unit * relative_error)
            assert_close([4 * limited_velocity[2]], velocity[2:], 3 * relative_error)


def check_singular_omni_layouts_are_rejected(round_count, relative_error):
    for bearings in ((0, 0, 0), (0, 180, 360), (90, 270, 90, 270), (30, 210, 30), (10, 10, 130)):
        wheels = [(bearing, 100, 30) for bearing in convert_to_radians(*bearings)]
        assert_raises(ValueError, "cannot determine", omni_base, wheels)


def check_two_link_reference_values(round_count, relative_error):
    arm, tolerance = TwoLink(12, 7), 1e-6 + relative_error
    assert_close(arm.forward(convert_to_radians(45, 45)), (8.485281, 15.485281), tolerance)
    assert_close(
        arm.tip_velocity(convert_to_radians(45, 45), convert_to_radians(5, 10)), (-2.573076, 0.740480), tolerance
    )
    first, second = arm.solutions((12, 14))
    assert_close(first, convert_to_radians(38.808299, 28.955024), tolerance)
    assert_close(second, convert_to_radians(59.989111, -28.955024), tolerance)
    assert (arm.inverse((12, 14)), arm.inverse((12, 14), -1)) == (first, second)


def check_two_link_traces_shapes(round_count, relative_error):
    arm, step_count = TwoLink(15, 15), min(round_count, 40)
    for step in range(step_count + 1):
        t = step / step_count
        cosine, sine = cos(pi * t), sin(pi * t)
        curves = [(25 * t, 25 - 25 * t), (15 + 10 * cosine, 10 * sine), (10 + 5 * cosine, 8 + 5 * sine)]
        edges = [(5 + 15 * t, 0), (20, 15 * t), (5 + 15 * t, 15), (5, 15 * t), (5 + 10 * t, 8)]
        for point in curves + edges:
            for elbow in (1, -1):
                assert_close(arm.forward(arm.inverse(point, elbow)), point, 30 * relative_error)


def check_turning_base_rotates_the_plane(round_count, relative_error):
    arm = TurningTwoLink(12, 7)
    tip = 8.485281 * cos(2), 8.485281 * sin(2), 15.485281
    assert_close(arm.forward((pi / 4, pi / 4, 2)), tip, 1e-6 + relative_error)
    assert_close(arm.inverse(tip), (pi / 4, pi / 4, 2), 1e-6 + relative_error)
    assert len(arm.solutions(tip)) == 4
    limited = TurningTwoLink(12, 7, (None, None, (0.5, 1)))
    assert_close(limited.forward(limited.inverse((0, 0, 15))), (0, 0, 15), 19 * relative_error)
    assert_raises(OutOfReach, "joint limits", limited.inverse, tip)


def check_limits_filter_the_solutions(round_count, relative_error):
    rng, shoulder, elbow = PortableRandom(), radians(100), radians(150)
    unlimited, limited = TwoLink(20, 15), TwoLink(20, 15, ((-shoulder, shoulder), (-elbow, elbow)))
    for _ in range(round_count):
        point = rng.draw_values(2, 36)
        allowed = [
            angles for angles in unlimited.solutions(point) if abs(angles[0]) <= shoulder and abs(angles[1]) <= elbow
        ]
        assert limited.solutions(point) == allowed
        if not allowed:
            assert_raises(OutOfReach, "out of reach", limited.inverse, point)
    assert len(limited.solutions(unlimited.forward(convert_to_radians(90, 60)))) == 1
    assert_raises(OutOfReach, "joint limits", limited.inverse, (-30, 0))


def check_workspace_edge_tolerates_rounding(round_count, relative_error):
    rng = PortableRandom()
    for _ in range(round_count):
        upper_arm = rng.uniform(5, 200)
        forearm = rng.choice((upper_arm, rng.uniform(5, 200)))
        bend = rng.choice((0, pi, 1e-4, rng.uniform(0, pi)))
        angles = [rng.uniform(-pi, pi), bend, rng.uniform(-pi, pi)]
        # Each joint is unlimited, or exactly at one of its limits.
        limits = [rng.choice((None, (angle, angle + 1), (angle - 1, angle))) for angle in angles]
        for arm_class, joint_count in ((TwoLink, 2), (TurningTwoLink, 3)):
            arm = arm_class(upper_arm, forearm, limits[:joint_count])
            tip = arm.forward(angles[:joint_count])
            solution = arm.inverse(tip)
            assert_close(arm.forward(solution), tip, 1e-5 * (upper_arm + forearm))
            for i in range(joint_count):
                assert not limits[i] or limits[i][0] <= solution[i] <= limits[i][1]
        unreachable_point = kinematics.to_world((0, 0, angles[0]), ((upper_arm + forearm) * 1.00002, 0))
        assert_raises(OutOfReach, "links span", TwoLink(upper_arm, forearm).inverse, unreachable_point)
        five_bar, bearing = FiveBar(10, 15, 20), rng.uniform(0.5, 1.4)
        tip = -5 + 35 * cos(bearing), 35 * sin(bearing)
        assert_close(five_bar.forward(five_bar.inverse(tip)), tip, 35e-5)


def check_five_bar_reference_values(round_count, relative_error):
    arm = FiveBar(10, 15, 20)
    for tip, angles in (
        ((-5, 18), convert_to_radians(16.017201, 52.825697)),
        ((5, 27), convert_to_radians(69.536313, 43.153135)),
        ((0, 20), convert_to_radians(37.878879, 37.878879)),
    ):
        assert_close(arm.inverse(tip), angles, 1e-7 + relative_error)
        assert_close(arm.forward(angles), tip, 1e-6 + 35 * relative_error)
    assert_close(arm.inverse((0, sqrt(35**2 - 25))), convert_to_radians(98.213211, 98.213211), 1e-3)


def check_arm_round_trips_and_velocities(round_count, relative_error):
    rng = PortableRandom()
    # Central differences: the step balances rounding against truncation.
    step = (relative_error / 100) ** (1 / 3)
    for _ in range(round_count):
        bend = rng.choice((1, -1)) * rng.uniform(0.3, 1.5)
        for arm, angles in (
            (TwoLink(12, 7), [rng.uniform(-3, 3), bend]),
            (TurningTwoLink(12, 7), [rng.uniform(-0.6, 0.6), bend, rng.uniform(-3, 3)]),
            (FiveBar(10, 15, 20), [rng.uniform(0.6, 1.2), rng.uniform(0.6, 1.2)]),
            (FiveBar(10, 15, 20, None, -1), [rng.uniform(0.6, 0.9), rng.uniform(0.6, 0.9)]),
        ):
            joints = range(len(angles))
            tip, rates = arm.forward(angles), rng.draw_values(len(angles), 1)
            solutions = arm.solutions(tip)
            assert (
                min(max(abs(solution[i] - angles[i]) for i in joints) for solution in solutions) < 10 * relative_error
            )
            for solution in solutions:
                assert_close(arm.forward(solution), tip, 1000 * relative_error)
            before, after = (arm.forward([angles[i] + dt * rates[i] for i in joints]) for dt in (-step, step))
            velocity = arm.tip_velocity(angles, rates)
            assert_close(velocity, [(after[i] - before[i]) / (2 * step) for i in joints], 500 * step**2)
            assert_close(arm.joint_rates(angles, velocity), rates, 10 * relative_error)


CHECK_NAMES = sorted(name for name in globals() if name.startswith("check_"))
