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
  - keep_objects:
      where: []
      drop_edge: false
      ids: [2]
      drop_ids: []
      drop_at: []
      plane: []
      intensity: null
      volume: null
      as: bright
  - label: {connectivity: 8, volume: null, as: grains}
  - invert:
      from: image
      white: 1.0
      roi: [bright]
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
