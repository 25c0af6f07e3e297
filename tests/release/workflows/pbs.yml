# na-pipeline ... --use-plugin workflows/pbs.yml
plugin: PBS
plugin_args:
  # What your site asks of every job, such as "-q batch -A sodium".
  qsub_args: ""
  # For Torque. PBS Pro and OpenPBS take
  # "-l select=1:ncpus={cores}:mem={memory_mb}mb -l walltime={walltime}".
  resource_args: "-l nodes=1:ppn={cores},mem={memory_mb}mb,walltime={walltime}"
  max_jobs: 50
  memory_factor: 1
  time_factor: 1
