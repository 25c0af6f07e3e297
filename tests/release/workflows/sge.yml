# na-pipeline ... --use-plugin workflows/sge.yml
plugin: SGE
plugin_args:
  # What your site asks of every job, such as "-q all.q -P sodium".
  qsub_args: ""
  # Sites name their parallel environment (qconf -spl) and memory resource (qconf -sc) freely.
  resource_args: "-pe smp {cores} -l mem_free={memory_per_core_mb}M,h_rt={walltime}"
  max_jobs: 50
  memory_factor: 1
  time_factor: 1
