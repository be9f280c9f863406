"""The configuration file: its keys, and how it is read."""

from leverwise.config.loading import load_config, parse_config
from leverwise.config.schema import Config

__all__ = ["Config", "load_config", "parse_config"]
