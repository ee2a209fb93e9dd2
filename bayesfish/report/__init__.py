"""Plots and the HTML report.

Importing this package binds the name `bayesfish.report` to it, in the place of the public
function of the same name. So the package can be called as that function.
"""

import sys
from types import ModuleType
from typing import Any


class _CallableModule(ModuleType):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    @property
    def __wrapped__(self) -> Any:
        """The function itself, where `inspect` and notebooks look for its signature."""
        from bayesfish.report.document import report

        return report


sys.modules[__name__].__class__ = _CallableModule
