"""The version of jaxepi."""

__version__ = "0.1.0"
