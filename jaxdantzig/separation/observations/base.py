"""What an observation is."""

import abc
from typing import Any, NamedTuple

from jaxdantzig.separation.estimators.base import Wrapper
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs


class Task(NamedTuple):
    """The arguments of an estimator."""

    inputs: Inputs
    options: Options
    settings: Settings


class Observation(Wrapper):
    """One way in which the data differs from the plain model, which `inner` then need not know."""

    @abc.abstractmethod
    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        """The plainer task, and what `restore` needs to know of the change."""

    @abc.abstractmethod
    def restore(self, parts: Separation, given: Task, change: Any) -> Separation:
        """The separation of the given task, from that of the plainer one."""

    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        task, change = self.whiten(inputs, options, settings)
        return self.restore(self.inner(*task), Task(inputs, options, settings), change)
