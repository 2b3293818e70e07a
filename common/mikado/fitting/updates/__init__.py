"""One step for each part of the model. Each raises the likelihood with the other parts held."""
