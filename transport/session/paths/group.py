"""The paths that carry a session's messages, seen as one."""

from .path import NetworkPath


class Group:
    paths: list[NetworkPath]
    lead: NetworkPath
    """The one that gets the messages while it has room."""

    def __init__(self, first: NetworkPath) -> None:
        self.paths, self.lead = [first], first

    @property
    def rate(self) -> float:
        """Bytes a second on the wire."""
        return sum([path.rate for path in self.paths])

    @property
    def steady_rate(self) -> float:
        return sum([path.steady_rate for path in self.paths])

    @property
    def standing(self) -> bool:
        """Whether our own traffic has a queue on each of them."""
        return all(path.model.standing for path in self.paths)

    @property
    def full_at(self) -> float:
        """When they were last all full, or near enough."""
        return min([path.model.full_at for path in self.paths])

    def found_full(self, now: float) -> None:
        for path in self.paths:
            path.model.full_at = now

    def forget_faster_times(self) -> None:
        for path in self.paths:
            path.model.capacity.forget_faster_times()
