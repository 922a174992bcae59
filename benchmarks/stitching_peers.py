"""Other stitchers, on grey arrays at rough positions. Neither is a dependency of the project."""

import contextlib
import importlib.util
import io
import warnings

import dask
import numpy as np


def multiview_stitcher(tiles, positions):
    from multiview_stitcher import msi_utils, registration
    from multiview_stitcher import spatial_image_utils as si

    images = [
        msi_utils.get_msim_from_sim(
            si.get_sim_from_array(
                tile, dims=["y", "x"], translation={"y": y, "x": x}, transform_key="stage"
            ),
            scale_factors=[],
        )
        for tile, (y, x) in zip(tiles, positions.tolist(), strict=True)
    ]
    moves = registration.register(
        images,
        transform_key="stage",
        reg_channel_index=0,
        pre_registration_pruning_method="keep_axis_aligned",  # its advice for grids
    )
    return positions + [np.asarray(move).reshape(3, 3)[:2, 2] for move in moves]


def ashlar(tiles, positions):
    from ashlar import reg

    class Metadata(reg.Metadata):
        _num_images, num_channels, pixel_size, pixel_dtype = len(tiles), 1, 1.0, tiles[0].dtype

        def tile_position(self, i):
            return positions[i].astype(float)

        def tile_size(self, i):
            return np.array(tiles[i].shape)

    class Reader(reg.Reader):
        metadata, path = Metadata(), ""

        def read(self, series, c):
            return tiles[series]

    aligner = reg.EdgeAligner(Reader(), max_shift=50, filter_sigma=1, do_make_thumbnail=False)
    aligner.run()
    return aligner.positions


def quietly(peer, tiles, positions):
    with (
        dask.config.set(scheduler="threads"),  # or multiview-stitcher starts processes each time
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return peer(tiles, positions)


PEERS = {"multiview-stitcher": multiview_stitcher, "ashlar": ashlar}


def is_installed(name):
    return importlib.util.find_spec(PEERS[name].__name__) is not None
