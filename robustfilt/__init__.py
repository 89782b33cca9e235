"""State estimation over a network that delays and loses measurements.

The public API is what ``__all__`` lists. Modules whose names start with an underscore are private.
"""

from robustfilt import examples, plotting
from robustfilt._util._budget import Budget
from robustfilt._version import __version__
from robustfilt.analysis._error_gain import error_gain
from robustfilt.analysis._measures import decay_rate, h2_norm, hinf_norm
from robustfilt.design._api import certify, design_filter, design_h2, design_hinf, worst_case
from robustfilt.design._lower_bound import lower_bound
from robustfilt.design._result import Certification, Design
from robustfilt.design._stable import design_stable
from robustfilt.design._worst_case import WorstCase
from robustfilt.errors import (
    InfeasibleError,
    ModelError,
    ModelWarning,
    RobustFiltError,
    SectorWarning,
    SolverError,
    TooLargeError,
)
from robustfilt.estimators._blind import BlindKalmanFilter
from robustfilt.estimators._extended import ExtendedKalmanFilter
from robustfilt.estimators._kalman import KalmanFilter
from robustfilt.estimators._quadratic import QuadraticFilter
from robustfilt.estimators._reorganized import ReorganizedKalmanFilter
from robustfilt.estimators.fitting._fit import fit
from robustfilt.estimators.fitting._result import Fit
from robustfilt.io._save_load import load, save
from robustfilt.io.logs._packet_log import PacketLog, read_packet_log
from robustfilt.io.problem._problem import Problem, read_problem
from robustfilt.model._ages import LOST
from robustfilt.model._range import Range
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.filter._filter import Filter, SwitchedFilter
from robustfilt.model.filter._guarantee import Guarantee
from robustfilt.model.filter._scheduled import ScheduledFilter
from robustfilt.model.network._channel import Channel
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant
from robustfilt.model.plant._sectors import Multiplicative, Sector
from robustfilt.model.plant._spectrum import Spectrum
from robustfilt.model.trace._trace import TraceSummary
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from robustfilt.simulation._compare import compare
from robustfilt.simulation._comparison import Comparison
from robustfilt.simulation._simulate import Trajectory, simulate
from robustfilt.simulation.sweep._sweep import sweep
from robustfilt.simulation.sweep._sweep_table import SweepTable
from robustfilt.validation._result import Validation
from robustfilt.validation._validate import validate

__all__ = [
    "LOST",
    "BlindKalmanFilter",
    "Budget",
    "Certification",
    "Channel",
    "Comparison",
    "Design",
    "Estimate",
    "ExtendedKalmanFilter",
    "Family",
    "Filter",
    "Fit",
    "Guarantee",
    "InfeasibleError",
    "KalmanFilter",
    "ModelError",
    "ModelWarning",
    "Multiplicative",
    "NonlinearPlant",
    "PacketLog",
    "Plant",
    "Polytope",
    "Problem",
    "QuadraticFilter",
    "Range",
    "ReorganizedKalmanFilter",
    "RobustFiltError",
    "ScheduledFilter",
    "Sector",
    "SectorWarning",
    "SolverError",
    "Spectrum",
    "SweepTable",
    "SwitchedFilter",
    "TimeVaryingPlant",
    "TooLargeError",
    "TraceSummary",
    "Trajectory",
    "Validation",
    "WorstCase",
    "__version__",
    "certify",
    "compare",
    "decay_rate",
    "design_filter",
    "design_h2",
    "design_hinf",
    "design_stable",
    "error_gain",
    "examples",
    "fit",
    "h2_norm",
    "hinf_norm",
    "load",
    "lower_bound",
    "plotting",
    "read_packet_log",
    "read_problem",
    "save",
    "simulate",
    "sweep",
    "validate",
    "worst_case",
]
