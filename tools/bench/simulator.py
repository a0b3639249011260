"""Times the simulator against real time, on each shipped board."""

import time

from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.sim.simulation import Simulation


def main() -> None:
    for name in list_shipped_boards():
        with Simulation(load_board(name)) as simulation:
            start_s = time.perf_counter()
            simulation.robot.arc(500, 720, speed=5000)
            ratio = simulation.world.time_s / (time.perf_counter() - start_s)
        print(f"simulator, {name} at top speed: {ratio:.0f} times real time")


if __name__ == "__main__":
    main()
