from . import footprints as footprints
from ._version import __version__ as __version__
from .engine.image import Image as Image
from .engine.roi import Roi as Roi
from .filters.convolution.steps import convolve as convolve
from .filters.delineation.steps import delineate as delineate
from .filters.diffusion.complex import complex_diffusion as complex_diffusion
from .filters.diffusion.complex import ramp_preserving_diffusion as ramp_preserving_diffusion
from .filters.diffusion.edge_map import edge_map as edge_map
from .filters.diffusion.perona_malik import perona_malik as perona_malik
from .filters.diffusion.scale_space import scale_space as scale_space
from .filters.illumination.background import Background as Background
from .filters.illumination.estimators.automatic import auto_background as auto_background
from .filters.illumination.estimators.gaussian import gaussian_background as gaussian_background
from .filters.illumination.estimators.grid_polynomial import grid_background as grid_background
from .filters.illumination.estimators.grid_polynomial import (
    polynomial_background as polynomial_background,
)
from .filters.illumination.estimators.mean import mean_background as mean_background
from .filters.illumination.estimators.measured import measured_background as measured_background
from .filters.illumination.estimators.stack_periodic import (
    periodic_background as periodic_background,
)
from .filters.illumination.estimators.stack_periodic import stack_background as stack_background
from .filters.illumination.steps import correct_illumination as correct_illumination
from .filters.morphology.functions import auto_median as auto_median
from .filters.morphology.functions import bottom_hat as bottom_hat
from .filters.morphology.functions import centre as centre
from .filters.morphology.functions import closing as closing
from .filters.morphology.functions import dilation as dilation
from .filters.morphology.functions import erosion as erosion
from .filters.morphology.functions import gradient as gradient
from .filters.morphology.functions import opening as opening
from .filters.morphology.functions import proper_closing as proper_closing
from .filters.morphology.functions import proper_opening as proper_opening
from .filters.morphology.functions import smoothing as smoothing
from .filters.morphology.functions import top_hat as top_hat
from .filters.point.steps import invert as invert
from .filters.point.steps import to_grey as to_grey
from .filters.rank.steps import maximum as maximum
from .filters.rank.steps import median as median
from .filters.rank.steps import midpoint as midpoint
from .filters.rank.steps import minimum as minimum
from .filters.reconstruction.functions import clear_border as clear_border
from .filters.reconstruction.functions import closing_by_reconstruction as closing_by_reconstruction
from .filters.reconstruction.functions import fill_holes as fill_holes
from .filters.reconstruction.functions import geodesic_dilation as geodesic_dilation
from .filters.reconstruction.functions import geodesic_erosion as geodesic_erosion
from .filters.reconstruction.functions import opening_by_reconstruction as opening_by_reconstruction
from .filters.reconstruction.functions import reconstruction as reconstruction
from .io.reading import read as read
from .io.writing import write as write
from .measure.blobs import find_blobs as find_blobs
from .measure.histograms import histogram as histogram
from .measure.objects import find_objects as find_objects
from .measure.phases import area_fractions as area_fractions
from .measure.phases import label_phases as label_phases
from .measure.phases import suggest_thresholds as suggest_thresholds
from .workflow.recipe import Recipe as Recipe
