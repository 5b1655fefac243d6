"""Settings of the default solver."""

from __future__ import annotations

from dataclasses import dataclass

from torchmam._checks import as_count, as_number


@dataclass(frozen=True, kw_only=True)
class Newton:
    """The default solver: gradient descent-ascent finds the channel, and Newton's method the digits.

    Attributes:
        max_steps: the most Newton steps, over all stages.
        max_elements: the most polynomial pieces in a path.
        memory: gigabytes for dense blocks. Large systems form none, and use what the device has free.
    """

    max_steps: int = 1000
    max_elements: int = 1500
    memory: float = 2.0

    def __post_init__(self) -> None:
        as_count(self.max_steps, "max_steps")
        as_count(self.max_elements, "max_elements", at_least=16)
        as_number(self.memory, "memory", above=0)
