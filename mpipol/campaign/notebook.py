"""One simulation for a notebook, without MPI or a results file."""

from dataclasses import dataclass

import numpy as np

from mpipol.arrays import Array
from mpipol.campaign.setup import check_campaign, make_setup
from mpipol.campaign.simulation import channel_maps, draw_truth
from mpipol.instrument import Instrument
from mpipol.params import Params


@dataclass(frozen=True, eq=False)
class Simulation:
    maps: Array  # [channel, 2, pixel]: Q and U in µK_CMB
    instrument: Instrument  # as simulated: with noise_scale in its depths, and no pixel window
    angle: Array  # [channel]: the true angles in radians
    lmax: int  # the sky's band limit


def simulate(params: Params, index: int = 0) -> Simulation:
    """The maps of a campaign's simulation `index`, all in memory."""
    instrument = check_campaign(params)[0]
    setup = make_setup(params, instrument)
    truth = draw_truth(setup, index)
    return Simulation(
        np.array(list(channel_maps(setup, truth))), instrument, truth.angles, params.lmax
    )
