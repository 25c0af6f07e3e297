# na-pipeline ... --use-plugin workflows/slurm.yml
# One job for each step. The command stays running and submits each step when it is due.
plugin: SLURM
plugin_args:
  # What your site asks of every job, such as "--account=sodium --partition=short".
  sbatch_args: ""
  # The most jobs that wait or run at once.
  max_jobs: 50
  # Raise these if jobs are killed for memory or time.
  memory_factor: 1
  time_factor: 1
  # The start of each job's script.
  template: |
    #!/bin/bash
