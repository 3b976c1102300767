"""The Optax transformations that keep parameters in their sets."""

from jaxcones.training.optimizers import constrain, projected

__all__ = ["constrain", "projected"]
