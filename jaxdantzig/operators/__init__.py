"""Linear operators: bases, dictionaries and sensing maps, all matrix-free pytrees."""

from jaxdantzig.operators.analysis import Analysis, TotalVariation
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.bases.dct import DCT
from jaxdantzig.operators.bases.fourier import Fourier
from jaxdantzig.operators.bases.identity import Identity
from jaxdantzig.operators.bases.wavelet import Haar, Wavelet
from jaxdantzig.operators.conversion import as_linear_operator, as_operator
from jaxdantzig.operators.convolution import Convolution
from jaxdantzig.operators.dense import Dense
from jaxdantzig.operators.dictionary import Dictionary
from jaxdantzig.operators.dot_test import dot_test
from jaxdantzig.operators.frames.gabor import Gabor
from jaxdantzig.operators.frames.stationary import StationaryWavelet
from jaxdantzig.operators.frames.tones import Tones
from jaxdantzig.operators.function import FunctionOperator
from jaxdantzig.operators.sensing.mask import Mask
from jaxdantzig.operators.sensing.random_dct import RandomDCT
from jaxdantzig.operators.sensing.random_matrices import bernoulli_sensing, gaussian_sensing
from jaxdantzig.operators.sparse import Sparse
