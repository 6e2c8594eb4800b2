from .angles.angle_fit import AngleFit as AngleFit
from .angles.bandpowers import fit_bandpowers as fit_bandpowers
from .angles.estimate import estimate_angles as estimate_angles
from .angles.prior import AnglePrior as AnglePrior
from .bmodes.measurement import BModes as BModes
from .bmodes.measurement import estimate_bmodes as estimate_bmodes
from .campaign.merge import merge_results as merge_results
from .campaign.params_file import read_params as read_params
from .campaign.simulation import simulate as simulate
from .errors import InputError as InputError
from .files.bandpowers import read_bandpowers as read_bandpowers
from .files.channel_table import read_channels as read_channels
from .files.maps import read_maps as read_maps
from .files.theory_table import read_theory as read_theory
from .instrument.channels import Bandpass as Bandpass
from .instrument.channels import Channel as Channel
from .instrument.channels import Instrument as Instrument
from .instrument.channels import Split as Split
from .pipeline.user_maps import measure_spectra as measure_spectra
from .pipeline.user_maps import separate as separate
from .results.store import load_results as load_results
from .separation.solution import Separation as Separation
from .sky.cmb import cmb_theory as cmb_theory
from .sphere.harmonics import rotate as rotate
from .units import ARCMIN as ARCMIN

__version__: str
