"""The group level: gathering the scans' results, and the statistics of a study."""
