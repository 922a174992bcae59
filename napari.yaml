name: napari-microprep
display_name: Microprep
categories: [Image Processing, Measurement, IO]
contributions:
  commands:
    - id: napari-microprep.get_reader
      title: Open an image
      python_name: napari_microprep.viewer.reader:get_reader
    - id: napari-microprep.choose_images
      title: Other images of this file
      python_name: napari_microprep.viewer.reader:choose_images
    - id: napari-microprep.start
      title: Start
      python_name: napari_microprep.viewer.widgets.start.widget:StartWidget
    - id: napari-microprep.by_example
      title: Phases by example
      python_name: napari_microprep.viewer.widgets.by_example.widget:ByExampleWidget
    - id: napari-microprep.align
      title: Align
      python_name: napari_microprep.viewer.widgets.declared:align
    - id: napari-microprep.set_scale
      title: Set the scale
      python_name: napari_microprep.viewer.widgets.start.menu:set_scale
    - id: napari-microprep.gaussian_blur
      title: Blur
      python_name: napari_microprep.viewer.widgets.start.menu:gaussian_blur
    - id: napari-microprep.separate_stains
      title: Separate stains
      python_name: napari_microprep.viewer.widgets.start.menu:separate_stains
    - id: napari-microprep.find_tissue
      title: Find tissue
      python_name: napari_microprep.viewer.widgets.start.menu:find_tissue
    - id: napari-microprep.crop
      title: Crop
      python_name: napari_microprep.viewer.widgets.start.menu:crop
    - id: napari-microprep.project
      title: Project slices
      python_name: napari_microprep.viewer.widgets.start.menu:project
    - id: napari-microprep.classify_objects
      title: Classify objects
      python_name: napari_microprep.viewer.widgets.start.menu:classify_objects
    - id: napari-microprep.mosaic
      title: Mosaic
      python_name: napari_microprep.viewer.widgets.mosaic.widget:MosaicWidget
    - id: napari-microprep.illumination
      title: Illumination
      python_name: napari_microprep.viewer.widgets.illumination.widget:IlluminationWidget
    - id: napari-microprep.delineation
      title: Delineation
      python_name: napari_microprep.viewer.widgets.delineation:DelineationWidget
    - id: napari-microprep.morphology
      title: Morphology
      python_name: napari_microprep.viewer.widgets.morphology:MorphologyWidget
    - id: napari-microprep.reconstruction
      title: Reconstruction
      python_name: napari_microprep.viewer.widgets.reconstruction:ReconstructionWidget
    - id: napari-microprep.rank
      title: Rank filters
      python_name: napari_microprep.viewer.widgets.morphology:RankWidget
    - id: napari-microprep.diffusion
      title: Diffusion
      python_name: napari_microprep.viewer.widgets.diffusion:DiffusionWidget
    - id: napari-microprep.objects
      title: Objects
      python_name: napari_microprep.viewer.widgets.objects.widget:ObjectsWidget
    - id: napari-microprep.measure
      title: Measure
      python_name: napari_microprep.viewer.widgets.measure.widget:MeasureWidget
    - id: napari-microprep.basics
      title: Grey, invert, crop
      python_name: napari_microprep.viewer.widgets.declared:BasicsWidget
    - id: napari-microprep.recipe
      title: Recipe
      python_name: napari_microprep.viewer.widgets.recipe:RecipeWidget
    - id: napari-microprep.batch
      title: Batch
      python_name: napari_microprep.viewer.widgets.batch:BatchWidget
    - id: napari-microprep.ore_section
      title: Generate an ore section
      python_name: napari_microprep.viewer.sample_data:ore_section
    - id: napari-microprep.ore_mosaic
      title: Generate an ore mosaic
      python_name: napari_microprep.viewer.sample_data:ore_mosaic
    - id: napari-microprep.stained_slide
      title: Nuclei on a slide
      python_name: napari_microprep.viewer.sample_data:stained_slide
    - id: napari-microprep.ki67_field
      title: Ki-67 field
      python_name: napari_microprep.viewer.sample_data:ki67_field
    - id: napari-microprep.cells
      title: Cells in two channels
      python_name: napari_microprep.viewer.sample_data:cells
    - id: napari-microprep.nuclear_volume
      title: Volume of nuclei
      python_name: napari_microprep.viewer.sample_data:nuclear_volume
    - id: napari-microprep.rock_volume
      title: Volume of porous rock
      python_name: napari_microprep.viewer.sample_data:rock_volume
    - id: napari-microprep.ore_tiles
      title: Tiles of ore
      python_name: napari_microprep.viewer.sample_data:ore_tiles
    - id: napari-microprep.write_tiff
      title: Save as TIFF
      python_name: napari_microprep.viewer.writer:write_tiff
    - id: napari-microprep.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_microprep.viewer.writer:write_ome_tiff
    - id: napari-microprep.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_microprep.viewer.writer:write_ome_zarr
    - id: napari-microprep.write_png
      title: Save as PNG
      python_name: napari_microprep.viewer.writer:write_png
    - id: napari-microprep.write_channels_ome_tiff
      title: Save channels as OME-TIFF
      python_name: napari_microprep.viewer.writer:write_channels_ome_tiff
    - id: napari-microprep.write_channels_ome_zarr
      title: Save channels as OME-Zarr
      python_name: napari_microprep.viewer.writer:write_channels_ome_zarr
    - id: napari-microprep.write_channels_tiff
      title: Save channels as TIFF
      python_name: napari_microprep.viewer.writer:write_channels_tiff
  writers:
    - command: napari-microprep.write_tiff
      display_name: TIFF
      layer_types: [image]
      filename_extensions: [.tif, .tiff]
    - command: napari-microprep.write_ome_tiff
      display_name: OME-TIFF
      layer_types: [image]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-microprep.write_ome_zarr
      display_name: OME-Zarr
      layer_types: [image]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-microprep.write_png
      display_name: PNG
      layer_types: [image]
      filename_extensions: [.png]
    - command: napari-microprep.write_tiff
      display_name: TIFF
      layer_types: [labels]
      filename_extensions: [.tif, .tiff]
    - command: napari-microprep.write_ome_tiff
      display_name: OME-TIFF
      layer_types: [labels]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-microprep.write_ome_zarr
      display_name: OME-Zarr
      layer_types: [labels]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-microprep.write_png
      display_name: PNG
      layer_types: [labels]
      filename_extensions: [.png]
    - command: napari-microprep.write_channels_ome_tiff
      display_name: OME-TIFF, layers as channels
      layer_types: ["image{2,1024}"]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-microprep.write_channels_ome_tiff
      display_name: OME-TIFF, layers as channels
      layer_types: ["labels{2,1024}"]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-microprep.write_channels_ome_zarr
      display_name: OME-Zarr, layers as channels
      layer_types: ["image{2,1024}"]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-microprep.write_channels_ome_zarr
      display_name: OME-Zarr, layers as channels
      layer_types: ["labels{2,1024}"]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-microprep.write_channels_tiff
      display_name: TIFF, layers as channels
      layer_types: ["image{2,1024}"]
      filename_extensions: [.tif, .tiff]
    - command: napari-microprep.write_channels_tiff
      display_name: TIFF, layers as channels
      layer_types: ["labels{2,1024}"]
      filename_extensions: [.tif, .tiff]
  readers:
    - command: napari-microprep.get_reader
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.svs", "*.ndpi", "*.qptiff", "*.scn", "*.bif", "*.lsm",
         "*.stk", "*.ome", "*.png", "*.jpg", "*.jpeg", "*.bmp", "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d", "*.oib",
         "*.oir", "*.vsi", "*.zvi", "*.ims", "*.dm3", "*.dm4", "*.mosaic", "*.zarr"]
      accepts_directories: true
  widgets:
    - command: napari-microprep.start
      display_name: Start
    - command: napari-microprep.mosaic
      display_name: Mosaic
    - command: napari-microprep.align
      display_name: Align
    - command: napari-microprep.basics
      display_name: Grey, invert, crop
    - command: napari-microprep.illumination
      display_name: Illumination
    - command: napari-microprep.delineation
      display_name: Delineation
    - command: napari-microprep.rank
      display_name: Rank filters
    - command: napari-microprep.diffusion
      display_name: Diffusion
    - command: napari-microprep.morphology
      display_name: Morphology
    - command: napari-microprep.reconstruction
      display_name: Reconstruction
    - command: napari-microprep.by_example
      display_name: Phases by example
    - command: napari-microprep.objects
      display_name: Objects
    - command: napari-microprep.measure
      display_name: Measure
    - command: napari-microprep.recipe
      display_name: Recipe
    - command: napari-microprep.batch
      display_name: Batch
  menus:
    napari/layers/metadata:
      - command: napari-microprep.set_scale
    napari/layers/register:
      - command: napari-microprep.mosaic
      - command: napari-microprep.align
    napari/layers/transform:
      - command: napari-microprep.crop
      - command: napari-microprep.basics
    napari/layers/project:
      - command: napari-microprep.project
    napari/layers/filter:
      - command: napari-microprep.illumination
      - command: napari-microprep.delineation
      - command: napari-microprep.gaussian_blur
      - command: napari-microprep.rank
      - command: napari-microprep.diffusion
      - command: napari-microprep.morphology
      - command: napari-microprep.reconstruction
      - command: napari-microprep.separate_stains
    napari/layers/segment:
      - command: napari-microprep.by_example
      - command: napari-microprep.find_tissue
      - command: napari-microprep.objects
    napari/layers/classify:
      - command: napari-microprep.classify_objects
    napari/layers/measure:
      - command: napari-microprep.measure
    napari/file/io_utilities:
      - command: napari-microprep.choose_images
      - command: napari-microprep.batch
  sample_data:
    - command: napari-microprep.ore_section
      key: ore_section
      display_name: Ore section with known phases
    - command: napari-microprep.ore_mosaic
      key: ore_mosaic
      display_name: Ore mosaic (2 gigapixels)
    - command: napari-microprep.stained_slide
      key: stained_slide
      display_name: Nuclei on a slide
    - command: napari-microprep.ki67_field
      key: ki67_field
      display_name: Ki-67 field
    - command: napari-microprep.cells
      key: cells
      display_name: Cells in two channels
    - command: napari-microprep.nuclear_volume
      key: nuclear_volume
      display_name: Volume of nuclei
    - command: napari-microprep.rock_volume
      key: rock_volume
      display_name: Volume of porous rock
    - command: napari-microprep.ore_tiles
      key: ore_tiles
      display_name: Tiles of ore
