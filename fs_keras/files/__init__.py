"""Reading and writing tables as people really save them."""

from fs_keras.files.policies._read_portfolio import read_portfolio

__all__ = ["read_portfolio"]
