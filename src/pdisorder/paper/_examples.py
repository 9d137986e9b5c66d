"""The models of the paper's figures."""

from .._model import Model
from .._prior._phase_type import PhaseType


def examples() -> dict[str, tuple[Model, float]]:
    """The model and the delay cost of Figures "1ab", "1cd", "2ab" and "2cd".

    Returns
    -------
    dict
        For each name, the `Model` and its delay cost.
    """
    erlang, mixture = PhaseType.erlang(2, 3), PhaseType.hyperexponential([0.5, 0.5], [3, 2])
    return {
        "1ab": (Model(erlang, 6, 5), 1.0),
        "1cd": (Model(erlang, 5, 10), 1.0),
        "2ab": (Model(mixture, 2, 1), 1.5),
        "2cd": (Model(mixture, 2, 6), 1.5),
    }
