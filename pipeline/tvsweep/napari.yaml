name: tvsweep
display_name: tvsweep
contributions:
  commands:
    - id: tvsweep.reader
      title: Open a sweep
      python_name: tvsweep._napari.reader:reader_for
    - id: tvsweep.jobs
      title: Run a job on an image
      python_name: tvsweep._napari.widget:JobsWidget
  readers:
    - command: tvsweep.reader
      filename_patterns: ["*.zarr"]
      accepts_directories: true
  widgets:
    - command: tvsweep.jobs
      display_name: Jobs
