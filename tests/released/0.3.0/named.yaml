version: 3
steps:
  - label_phases:
      thresholds: [90.0]
      names: []
      levels: []
      colours: []
      densities: []
      medium: null
      channel: luminance
      whole_frame: false
      as: phases
  - label: {connectivity: 8, volume: null, as: grains}
  - invert:
      from: image
      white: 1.0
      roi: [phases]
      as: negative
  - measure_objects:
      from: grains
      intensity:
        result: image
        channel: '0'
      ring: 0.0
      spots: null
      spot_channel: null
      spot_radius: 2.0
      volume: null
