"""Published networks as functions for `KerasModel`. They use only Keras and public names."""
