"""What a campaign will take in time, memory and disk."""

from mpipol.errors import InputError
from mpipol.harmonics import mode_count
from mpipol.instrument import Instrument
from mpipol.limits import machine_memory
from mpipol.params import Params


def memory_per_rank(params: Params, instrument: Instrument) -> float:
    """Bytes."""
    maps = 8 * 12 * params.observation.nside**2 * (params.observation.level == "maps")
    return 2e8 + 16 * len(instrument) * mode_count(params.lmax) + 2 * maps


def check_memory(params: Params, instrument: Instrument) -> None:
    needed, available = memory_per_rank(params, instrument), machine_memory()
    if needed > available:
        raise InputError(
            f"each rank needs about {needed / 1e9:.1f} GB of memory, and there are "
            f"{available / 1e9:.1f} GB. Lower nside or lmax, or use fewer channels."
        )
