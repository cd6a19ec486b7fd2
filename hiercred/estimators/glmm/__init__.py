"""The Tweedie mixed model, by Laplace's approximation or by quadrature."""
