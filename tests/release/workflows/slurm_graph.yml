# na-pipeline ... --use-plugin workflows/slurm_graph.yml
# Submits every step at once, each waiting for those before it, and returns.
plugin: SLURMGraph
plugin_args:
  # What your site asks of every job, such as "--account=sodium --partition=short".
  sbatch_args: ""
  # With true the command waits for the jobs, and its exit status tells if a scan failed.
  wait: false
  # Raise these if jobs are killed for memory or time.
  memory_factor: 1
  time_factor: 1
