"""Turning a config that was written for a stock loop into a curriculum one."""

from .convert import add_curriculum

__all__ = ['add_curriculum']
