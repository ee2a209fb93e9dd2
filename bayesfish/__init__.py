"""Bayesian fish stock assessment and management strategy evaluation.

The public names are listed in `__init__.pyi`, and each is imported on first use. Whatever is
not listed there is private.
"""

import lazy_loader

from bayesfish._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
