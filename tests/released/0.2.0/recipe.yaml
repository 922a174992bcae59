# The ROI of step 2 (Dilation) belongs to one image.
version: 2
steps:
  - correct_illumination: {background: recipe-d130c2a0f8.background, method: divide, offset: mean, resize: false,
      white: null}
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
      channel: luminance
rois:
  - ellipse: [2.0, 2.0, 20.0, 28.0]
    name: grain
