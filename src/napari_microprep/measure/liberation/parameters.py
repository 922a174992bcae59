"""What measuring and colouring particles have in common."""

from __future__ import annotations

from typing import ClassVar

from napari_microprep.engine.execution.job import chose
from napari_microprep.engine.image import Image
from napari_microprep.engine.raster import Raster
from napari_microprep.engine.steps.declaration import Declaration
from napari_microprep.engine.steps.parameters import parameter
from napari_microprep.filters.objects.space import Space, volume_parameter
from napari_microprep.filters.objects.splitting import SHARE
from napari_microprep.filters.objects.steps import Neighbours, SplitTouching, neighbours_parameter
from napari_microprep.measure.liberation.phase_map import particle_mask
from napari_microprep.measure.phases.halos import halos_parameter
from napari_microprep.measure.phases.labelling import map_without_halos
from napari_microprep.measure.scope import Scope


class OfParticles(Declaration):
    """The parameters that say what a particle is."""

    needs_medium: ClassVar[bool] = True

    split: bool = parameter(
        False, label="Split touching", help="Cut touching particles apart at their necks."
    )
    tolerance: float = parameter(
        SHARE,
        ge=0,
        lt=1,
        advanced=True,
        help="Split only where a neck is narrower than the parts on both sides by this share.",
    )
    connectivity: Neighbours = neighbours_parameter()
    remove_halos: bool | None = halos_parameter()
    volume: bool | None = volume_parameter()

    def is_volume(self, image: Image) -> bool:
        return Space.of(image, self.volume, self.connectivity).is_volume

    def removes_halos(self) -> bool:
        """Halos would lock every bright grain, so they go whatever the thresholds are."""
        return self.remove_halos is not False

    def scope_of(self, phases: Image, medium: int | None, channel: str = "luminance") -> Scope:
        """Of a map of phases, as it is to be measured."""
        scope = Scope(phases, self.roi, channel, self.is_volume(phases))
        if not self.removes_halos():
            return scope
        is_asked = bool(self.remove_halos)
        cleaned = map_without_halos(scope, zero_is_phase=medium == 0, is_asked=is_asked)
        return Scope(cleaned, self.roi, "luminance", scope.is_volume)

    def medium_of(self, phases: Image, given: int | None) -> int | None:
        """The id that was given, or else that is marked; or else the darkest, if one is needed."""
        marked = [phase.id for phase in phases.classes if phase.medium]
        if given is not None or marked:
            return marked[0] if given is None else given
        if not (self.needs_medium or self.split):
            return None
        chose("medium", 1, "Phase 1 was taken for the mounting medium.")
        return 1

    def split_particles(self, scope: Scope, medium: int | None) -> Raster | None:
        """A number for each particle, if they are to be split."""
        if not self.split:
            return None
        step = SplitTouching.create(tolerance=self.tolerance, roi=self.roi, volume=scope.is_volume)
        return step(particle_mask(scope, medium)).raster
