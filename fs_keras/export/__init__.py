"""Writing a model for other systems, and reading a tariff back."""

from fs_keras.export._read_tariff import read_tariff

__all__ = ["read_tariff"]
