from . import footprints as footprints
from ._version import __version__ as __version__
from .engine.image import Image as Image
from .engine.roi import Roi as Roi
from .engine.steps.parameters import parameter as parameter
from .engine.steps.step import Measurement as Measurement
from .engine.steps.step import Step as Step
from .engine.steps.tile import Tile as Tile
from .engine.table import Table as Table
from .filters.colour.functions import separate_stains as separate_stains
from .filters.convolution.functions import convolve as convolve
from .filters.convolution.functions import gaussian_blur as gaussian_blur
from .filters.convolution.functions import laplacian_of_gaussian as laplacian_of_gaussian
from .filters.convolution.functions import local_threshold as local_threshold
from .filters.delineation.functions import delineate as delineate
from .filters.diffusion.functions import complex_diffusion as complex_diffusion
from .filters.diffusion.functions import edge_map as edge_map
from .filters.diffusion.functions import perona_malik as perona_malik
from .filters.diffusion.functions import ramp_preserving_diffusion as ramp_preserving_diffusion
from .filters.diffusion.functions import scale_space as scale_space
from .filters.extent.functions import crop as crop
from .filters.extent.functions import project as project
from .filters.illumination.background import Background as Background
from .filters.illumination.estimators.automatic.estimator import auto_background as auto_background
from .filters.illumination.estimators.fields.stack_periodic import (
    periodic_background as periodic_background,
)
from .filters.illumination.estimators.fields.stack_periodic import (
    stack_background as stack_background,
)
from .filters.illumination.estimators.gaussian import gaussian_background as gaussian_background
from .filters.illumination.estimators.grid_polynomial import grid_background as grid_background
from .filters.illumination.estimators.grid_polynomial import (
    polynomial_background as polynomial_background,
)
from .filters.illumination.estimators.mean import mean_background as mean_background
from .filters.illumination.estimators.measured import measured_background as measured_background
from .filters.illumination.estimators.rolling_ball import (
    rolling_ball_background as rolling_ball_background,
)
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
from .filters.objects.functions import area_closing as area_closing
from .filters.objects.functions import area_opening as area_opening
from .filters.objects.functions import distance_transform as distance_transform
from .filters.objects.functions import expand_labels as expand_labels
from .filters.objects.functions import h_maxima as h_maxima
from .filters.objects.functions import label as label
from .filters.objects.functions import local_thickness as local_thickness
from .filters.objects.functions import split_touching as split_touching
from .filters.objects.functions import watershed as watershed
from .filters.point.functions import invert as invert
from .filters.point.functions import to_grey as to_grey
from .filters.rank.functions import maximum as maximum
from .filters.rank.functions import median as median
from .filters.rank.functions import midpoint as midpoint
from .filters.rank.functions import minimum as minimum
from .filters.rank.functions import percentile as percentile
from .filters.rank.functions import remove_outliers as remove_outliers
from .filters.reconstruction.functions import clear_border as clear_border
from .filters.reconstruction.functions import closing_by_reconstruction as closing_by_reconstruction
from .filters.reconstruction.functions import fill_holes as fill_holes
from .filters.reconstruction.functions import geodesic_dilation as geodesic_dilation
from .filters.reconstruction.functions import geodesic_erosion as geodesic_erosion
from .filters.reconstruction.functions import opening_by_reconstruction as opening_by_reconstruction
from .filters.reconstruction.functions import reconstruction as reconstruction
from .filters.segmentation.functions import segment as segment
from .filters.tissue.functions import find_tissue as find_tissue
from .io.reading import read as read
from .io.writing import write as write
from .measure.classification.functions import classify_phases as classify_phases
from .measure.classification.functions import train_phases as train_phases
from .measure.classification.model import PhaseModel as PhaseModel
from .measure.liberation.functions import association as association
from .measure.liberation.functions import grain_sizes as grain_sizes
from .measure.liberation.functions import liberation as liberation
from .measure.liberation.functions import particle_grades as particle_grades
from .measure.liberation.pores import porosity as porosity
from .measure.liberation.pores import thickness_distribution as thickness_distribution
from .measure.objects.blobs import find_blobs as find_blobs
from .measure.objects.density import density_map as density_map
from .measure.objects.functions import classify_objects as classify_objects
from .measure.objects.functions import count_objects as count_objects
from .measure.objects.functions import measure_objects as measure_objects
from .measure.objects.of_phase import find_objects as find_objects
from .measure.objects.selection import keep_objects as keep_objects
from .measure.phases.functions import area_fractions as area_fractions
from .measure.phases.functions import label_phases as label_phases
from .measure.phases.functions import suggest_thresholds as suggest_thresholds
from .measure.phases.histograms import histogram as histogram
from .measure.phases.phase_list import read_phase_list as read_phase_list
from .measure.phases.phase_list import write_phase_list as write_phase_list
from .mosaic.align import align as align
from .mosaic.functions import register_tiles as register_tiles
from .mosaic.functions import stitch as stitch
from .report.writing import write_report as write_report
from .workflow.own_steps.decorator import step as step
from .workflow.recipe import Recipe as Recipe
