"""Running an exported file in the engines that it is meant for, beside the model."""
