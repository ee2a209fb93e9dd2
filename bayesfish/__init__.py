"""Bayesian fish stock assessment and management strategy evaluation.

From your files to a report:

    stock = bf.read_stock("my_folder")                # the catch, the surveys and the biology
    fit = bf.model("state-space").sample(stock)       # or "production", for a stock without ages
    bf.diagnose.examine(fit)                          # can the fit be trusted?
    sheet = bf.advise(fit)                            # reference points and next year's catch
    result = bf.evaluate(bf.condition(fit), "ices-xsa", years=20)   # a rule, in closed loop
    bf.report(fit, sheet, result).save("report.html")

`bf.plot` draws each of these, and `bf.graph` has blocks for a PyMC model of your own. Ask for help
on any name, as in `help(bf.advise)`. The public names are listed in `__all__`, and each is imported
on first use. All else is private.
"""

import lazy_loader

from bayesfish._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
