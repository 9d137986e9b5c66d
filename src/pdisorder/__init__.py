from ._model import Model
from ._phase_type import PhaseType
from ._rule import Rule
from ._value_iteration import value_iteration
from ._solve import solve
from ._simulate import simulate
from ._compare import compare
