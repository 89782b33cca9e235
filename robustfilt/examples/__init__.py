"""The papers' systems, each with its network and its printed results."""

from robustfilt.examples._example import Example
from robustfilt.examples._he2007 import he2007

__all__ = ["Example", "he2007"]
