# The ROI of step 2 (Dilation) belongs to one image.
version: 3
steps:
  - correct_illumination: {background: recipe-fce5b29e98.background, method: auto, offset: mean, drift: none,
      resize: false, white: null}
  - dilation:
      footprint:
        mask:
          - [1, 0, 0]
          - [1, 1, 1]
        anchor: [1, 0]
      iterations: 1
      roi:
        - ellipse: [2.0, 2.0, 20.0, 28.0]
          name: grain
  - area_fractions:
      thresholds: [90.0]
      names: []
      levels: []
      colours: []
      densities: []
      medium: null
      channel: luminance
      whole_frame: false
      volume: null
rois:
  - ellipse: [2.0, 2.0, 20.0, 28.0]
    name: grain
