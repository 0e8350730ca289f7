"""Lets simulated drivers answer a station's real invitations."""

from collections.abc import Callable

from controller.services.demand_response.recruiter import InvitationError, Recruiter
from controller.services.demand_response.recruits import Recruit
from drivers.clock import Now
from sim_hardware.owners.nearby import Neighbourhood
from sim_hardware.world.core import World


def invite_neighbours(
    recruiter: Recruiter, world: Callable[[], World], now: Callable[[], Now], booked: Callable[[], object]
) -> None:
    """Pass the recruiter's invitations to simulated drivers, and their acceptances back.

    `world` brings the simulation up to date, and returns it. `booked` is called after each acceptance.
    """

    def accept(invitation: str, arrival_min: float, floor: float, tag: str) -> tuple[float, float] | None:
        try:
            recruit, _ = recruiter.accept(invitation, arrival_min, floor, tag, now())
        except InvitationError:
            return None
        booked()
        return recruit.arrival, recruit.until

    def dismiss(recruit: Recruit) -> None:
        if booking := recruiter.recruits.booking(recruit):
            neighbours.dismiss(world(), booking.tag)

    neighbours = Neighbourhood(world().seed, accept)
    recruiter.watchers.append(lambda invitation: neighbours.hear(world(), invitation))
    recruiter.recruits.watchers.append(dismiss)
