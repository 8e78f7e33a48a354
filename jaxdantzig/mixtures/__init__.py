"""The paper's Algorithm 2: name the classes in a mixture, and separate their examples."""

from jaxdantzig.mixtures.classes import ClassDictionary, class_dictionary
from jaxdantzig.mixtures.classify import Mixture, classify_mixture
