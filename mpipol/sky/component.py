"""What every source of foregrounds provides."""

from collections.abc import Callable

from mpipol.arrays import Array
from mpipol.instrument import Channel

# One foreground as a channel's bandpass sees it, before the beam: modes [2, mode] in µK_CMB.
# A function, so that only one channel's modes need be in memory.
Component = Callable[[Channel], Array]
