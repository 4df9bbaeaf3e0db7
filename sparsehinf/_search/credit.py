"""Whether more pruning is worth its work."""

import math

# Dropping this share of the links earns the whole credit back.
_PAYS = 0.04
# The samples that it usually takes to drop one of the last links.
_FOR_ONE_LINK = 12


class Credit:
    """So many samples, which attempts use up and dropped links earn back."""

    def __init__(self, samples: float) -> None:
        self._full = self._left = samples
        self._links, self._samples, self._forgives = 0, 0, True

    def lasts(self, links: int, samples: int, crowding: float) -> bool:
        """Book the attempt that led to these totals. Each sample counts ``crowding`` times."""
        if self._links:
            earned = self._full * math.log(self._links / links) / _PAYS
            self._left = min(self._left + earned - (samples - self._samples) * crowding, self._full)
        # On a large plant one failure takes it all, although a smaller batch may well succeed.
        if self._left < 0 and links == self._links and self._forgives:
            self._left, self._forgives = 0.0, False
        self._links, self._samples = links, samples
        return self._left >= 0

    def covers_one_link(self) -> bool:
        return not self._links or self._left + self._full / self._links / _PAYS >= _FOR_ONE_LINK
