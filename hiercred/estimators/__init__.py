"""The numerical kernels: arrays in, a frozen dataclass out. No pandas, no printing."""
