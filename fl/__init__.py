"""Federated learning that knows nothing of radio: data, models, gradients, the server's step."""
