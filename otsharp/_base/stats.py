"""What ran in a solve."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

# A field of `Stats`, the name of what ran, and for a method its passes.
Event: TypeAlias = tuple[str, str, int]
Listener: TypeAlias = Callable[[Event], None]


class Stats(NamedTuple):
    """How a problem was solved, for people and bug reports. The names in it may change."""

    backend: tuple[str, ...] = ()
    route: tuple[str, ...] = ()  # what drove the steps
    cost: tuple[str, ...] = ()  # the forms that the cost and its kernel took
    start: tuple[str, ...] = ()
    passes: Mapping[str, int] = {}  # of each method: those of the slowest item of each chunk
    preconditioners: tuple[str, ...] = ()
    fallbacks: tuple[str, ...] = ()

    @classmethod
    def of(cls, notes: Iterable[Event]) -> "Stats":
        counts: dict[str, dict[str, int]] = {field: {} for field in cls._fields}
        for field, name, passes in notes:
            counts[field][name] = counts[field].get(name, 0) + passes
        return cls._make(x if field == "passes" else tuple(x) for field, x in counts.items())

    def __repr__(self) -> str:
        passes = [f"{name} {count}" for name, count in self.passes.items()]
        named = {**self._asdict(), "passes": passes}
        return f"Stats({'; '.join(f'{k}: ' + ', '.join(x) for k, x in named.items() if x)})"


class Recorder:
    """Keeps what it hears until it is closed, although a `Solution` goes on using its backend."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.is_open = True

    def hear(self, event: Event) -> None:
        if self.is_open:
            self.events.append(event)
