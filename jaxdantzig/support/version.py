"""The release. A test keeps pyproject.toml and CITATION.cff at the same one."""

__version__ = "0.4.0"
