"""Writing a model for other systems, proving the result, and reading a tariff back."""

from fs_keras.export._read_tariff import read_tariff
from fs_keras.export.verification._verify import ExportCheck, verify_export

__all__ = ["ExportCheck", "read_tariff", "verify_export"]
