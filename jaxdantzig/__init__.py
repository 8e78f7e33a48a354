"""A fast, certified and differentiable Dantzig selector in JAX."""

from jaxdantzig.learning import Training, train
from jaxdantzig.methods.adm import ADM
from jaxdantzig.methods.interface import Method
from jaxdantzig.methods.poa import POA, POAState, poa_step
from jaxdantzig.mixtures import ClassDictionary, Mixture, class_dictionary, classify_mixture
from jaxdantzig.mixtures.datasets import load_usps
from jaxdantzig.moved import keep_old_names
from jaxdantzig.native.binding import engine
from jaxdantzig.operators import (
    DCT,
    Analysis,
    Convolution,
    Dictionary,
    Fourier,
    FunctionOperator,
    Gabor,
    Haar,
    Identity,
    Mask,
    Operator,
    RandomDCT,
    StationaryWavelet,
    Tones,
    TotalVariation,
    Wavelet,
    as_linear_operator,
    bernoulli_sensing,
    dot_test,
    gaussian_sensing,
)
from jaxdantzig.problem.solution import ConvergenceWarning, Solution, Status
from jaxdantzig.separation.filling import fill_gaps
from jaxdantzig.separation.recordings import FrameSeparation, separate_frames
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.separate import separate
from jaxdantzig.series.blocks import Peaks, Seasonal, Steps, Trend
from jaxdantzig.series.decompose import decompose
from jaxdantzig.solver.gram import path_gram, solve_gram
from jaxdantzig.solver.history import History, history, poa_history
from jaxdantzig.solver.judging import certificate
from jaxdantzig.solver.path import Path, path
from jaxdantzig.solver.solve import delta_max, solve
from jaxdantzig.study import CheckpointError, Study, load_study, monte_carlo
from jaxdantzig.support.version import __version__ as __version__

__all__ = [
    "ADM",
    "DCT",
    "POA",
    "Analysis",
    "CheckpointError",
    "ClassDictionary",
    "ConvergenceWarning",
    "Convolution",
    "Dictionary",
    "Fourier",
    "FrameSeparation",
    "FunctionOperator",
    "Gabor",
    "Haar",
    "History",
    "Identity",
    "Mask",
    "Method",
    "Mixture",
    "Operator",
    "POAState",
    "Path",
    "Peaks",
    "RandomDCT",
    "Seasonal",
    "Separation",
    "Solution",
    "StationaryWavelet",
    "Status",
    "Steps",
    "Study",
    "Tones",
    "TotalVariation",
    "Training",
    "Trend",
    "Wavelet",
    "as_linear_operator",
    "bernoulli_sensing",
    "certificate",
    "class_dictionary",
    "classify_mixture",
    "decompose",
    "delta_max",
    "dot_test",
    "engine",
    "fill_gaps",
    "gaussian_sensing",
    "history",
    "load_study",
    "load_usps",
    "monte_carlo",
    "path",
    "path_gram",
    "poa_history",
    "poa_step",
    "separate",
    "separate_frames",
    "solve",
    "solve_gram",
    "train",
]

keep_old_names()
del keep_old_names
