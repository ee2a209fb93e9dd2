from . import datasets as datasets
from . import diagnose as diagnose
from . import plot as plot
from ._load import load as load
from .assess.catch_at_age.model import CatchAtAge as CatchAtAge
from .assess.fit import Fit as Fit
from .assess.library import model as model
from .assess.priors import Prior as Prior
from .assess.production.model import SurplusProduction as SurplusProduction
from .assess.xsa.model import XSA as XSA
from .data.index import Index as Index
from .data.read import read_stock as read_stock
from .data.simulate import simulate_stock as simulate_stock
from .data.simulate_production import simulate_production as simulate_production
from .data.stock import Stock as Stock
from .errors import BayesfishWarning as BayesfishWarning
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .mse.evaluate import evaluate as evaluate
from .mse.procedure import Procedure as Procedure
from .project.condition import condition as condition
from .project.forecast import forecast as forecast
from .report.document import report as report

__version__: str
