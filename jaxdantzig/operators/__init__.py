"""Linear operators: bases, dictionaries and sensing maps, all matrix-free pytrees."""

from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.conversion import as_operator
from jaxdantzig.operators.dct import DCT
from jaxdantzig.operators.dense import Dense
from jaxdantzig.operators.dictionary import Dictionary
from jaxdantzig.operators.dot_test import dot_test
from jaxdantzig.operators.fourier import Fourier
from jaxdantzig.operators.function import FunctionOperator
from jaxdantzig.operators.identity import Identity
from jaxdantzig.operators.mask import Mask
from jaxdantzig.operators.random_dct import RandomDCT
from jaxdantzig.operators.random_matrices import bernoulli_sensing, gaussian_sensing
from jaxdantzig.operators.sparse import Sparse
from jaxdantzig.operators.wavelet import Haar, Wavelet

__all__ = [
    "DCT",
    "Dense",
    "Dictionary",
    "Fourier",
    "FunctionOperator",
    "Haar",
    "Identity",
    "Mask",
    "Operator",
    "RandomDCT",
    "Sparse",
    "Wavelet",
    "as_operator",
    "bernoulli_sensing",
    "dot_test",
    "gaussian_sensing",
]
