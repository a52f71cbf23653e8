name: napari-mmtest
display_name: MM-test
visibility: public
categories: ["Dataset", "IO", "Measurement", "Visualization"]
contributions:
  commands:
    - id: napari-mmtest.read
      title: Open spatial transcriptomics data
      python_name: napari_mmtest._plugin:get_reader
    - id: napari-mmtest.write
      title: Save the MM-test study
      python_name: napari_mmtest._plugin:write_study
    - id: napari-mmtest.panel
      title: Open the MM-test panel
      python_name: napari_mmtest.widgets:Panel
    - id: napari-mmtest.simulated_brain
      title: Open the simulated brain
      python_name: napari_mmtest._plugin:simulated_brain
    - id: napari-mmtest.st_mouse_brain
      title: Download and open eight sections of mouse brain
      python_name: napari_mmtest._plugin:st_mouse_brain
    - id: napari-mmtest.ortiz_brain
      title: Download and open the mouse brain of Ortiz et al.
      python_name: napari_mmtest._plugin:ortiz_brain
    - id: napari-mmtest.visium_brain
      title: Download and open a 10x Visium mouse brain
      python_name: napari_mmtest._plugin:visium_brain
  readers:
    - command: napari-mmtest.read
      accepts_directories: true
      filename_patterns:
        ["*.h5ad", "*.zarr", "*.h5", "*.mtx", "*.gem", "*.csv", "*.tsv", "*.txt", "*.xlsx", "*.gz",
         "*.parquet", "*.zip", "*.tar", "*.tgz", "*.loom", "*.gef", "*.rds", "*.rda", "*.rdata",
         "*.tab", "*.xlsm", "*.bz2", "*.xz", "*.gtf", "*.gff", "*.gff3"]
  writers:
    - command: napari-mmtest.write
      display_name: MM-test study
      layer_types: ["points"]
      filename_extensions: [".h5ad"]
  widgets:
    - command: napari-mmtest.panel
      display_name: Spatial genes and domains
  sample_data:
    - command: napari-mmtest.simulated_brain
      key: simulated_brain
      display_name: Simulated mouse brain (20 slices)
    - command: napari-mmtest.st_mouse_brain
      key: st_mouse_brain
      display_name: Mouse brain, 8 real sections (download)
    - command: napari-mmtest.ortiz_brain
      key: ortiz_brain
      display_name: Mouse brain in 3D, Ortiz et al. 2020 (download)
    - command: napari-mmtest.visium_brain
      key: visium_brain
      display_name: Mouse brain, 10x Visium (download)
