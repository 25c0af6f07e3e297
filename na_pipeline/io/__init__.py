"""Reading and writing files: scans, images, tables and text."""
