"""One public function per model. Each wires formula, portfolio, estimator and result."""
