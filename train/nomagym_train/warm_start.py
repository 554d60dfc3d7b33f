"""Beginning a run from trained weights."""

from nomagym import InputError
from nomagym_agents.policies.networks import Network
from nomagym_train.recipe import Recipe

_ADDING_INPUTS = {"relative", "memory"}  # facts that a network may gain


def start_from(recipe: Recipe, network: Network) -> None:
    """Make `network` score as the recipe's `start` does, if it has one.

    Inputs and units that the start lacks come last in each layer. They begin with no effect.
    """
    if (agent := recipe.starting_agent()) is None:
        return
    trained = getattr(agent, "network", None)
    if not isinstance(trained, Network):
        raise InputError(f"start = {recipe.start!r}: expected trained weights, or a run folder")
    had, has = trained.facts(), network.facts()
    for name in {**had, **has}:
        if had.get(name) != has.get(name) and (name in had or name not in _ADDING_INPUTS):
            raise InputError(
                f"start = {recipe.start!r} has {name} = {had.get(name)!r}, and this recipe's "
                f"network has {has.get(name, False)!r}"
            )
    for new, old in zip(network.state_dict().values(), trained.state_dict().values(), strict=True):
        new[: len(old)] = 0
        new[tuple(map(slice, old.shape))] = old


def drawn_back(network: Network, first: Network, share: float) -> Network:
    """Return `first`, with each weight `share` of its own and the rest the trained network's.

    That keeps much of what the start knew and of what was learned since.
    """
    trained = network.state_dict()
    for name, weight in first.state_dict().items():
        weight.lerp_(trained[name], 1 - share)
    return first
