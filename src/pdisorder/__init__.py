from ._model import Model
from ._phase_type import PhaseType
from ._rule import Rule
