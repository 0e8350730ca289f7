"""A world that keeps up with a clock."""

import asyncio

from drivers.clock import Clock
from sim_hardware.world.core import World

#: The world is exact however seldom it is stepped, so this only bounds how late a message is.
SHORTEST_SLEEP_S = 0.02


class Live:
    """The world runs on the monotonic clock: a step of the system's date does not move it."""

    def __init__(self, world: World, clock: Clock) -> None:
        self.world, self.clock = world, clock
        self._origin = world.now - clock.mono()
        self._changed = asyncio.Event()

    def look(self) -> World:
        """Bring the world up to the clock's time, and return it for reading."""
        self.world.advance(self._origin + self.clock.mono())
        return self.world

    def touch(self) -> World:
        """Like `look`, for a caller that will change the world before its next `await`."""
        self._changed.set()
        return self.look()

    async def run(self) -> None:
        while True:
            world = self.look()
            await self.clock.wait(self._changed, min(world.next_change() - world.now, 60))
            await asyncio.sleep(SHORTEST_SLEEP_S)
