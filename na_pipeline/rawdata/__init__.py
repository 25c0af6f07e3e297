"""Reading a scan from k-space files or images, one module per format."""

from na_pipeline.rawdata.contents import RawFile
from na_pipeline.rawdata.formats import source_files
from na_pipeline.rawdata.reading import read_acquisition
from na_pipeline.rawdata.summary import Summary, inspect_files

__all__ = ["RawFile", "Summary", "inspect_files", "read_acquisition", "source_files"]
