"""omiczoo: a JAX model zoo for finding structure in genomics data.

The names in `__init__.pyi` are public. Editors read their types there, and each loads on first use,
so importing omiczoo costs nothing.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
