"""The group level: gathering the scans' tables."""
