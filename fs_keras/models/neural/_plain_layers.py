"""Which Keras configurations a model file may hold.

Keras turns a configuration into whatever it names, so every name must be on these lists.
"""

import re
from collections.abc import Iterator

_MARKS = {"__keras_tensor__", "__tuple__", "__slice__", "__ellipsis__"}
_NAMES = {
    "keras": "DTypePolicy Sequential",
    "keras.src.models.functional": "Functional",
    "keras.layers": """Activation Add AlphaDropout Average AveragePooling1D BatchNormalization
        Concatenate Conv1D Dense Dot Dropout ELU Flatten GaussianDropout GaussianNoise
        GlobalAveragePooling1D GlobalMaxPooling1D Identity InputLayer LayerNormalization LeakyReLU
        MaxPooling1D Maximum Minimum MultiHeadAttention Multiply PReLU Permute ReLU Rescaling
        Reshape Softmax Subtract UnitNormalization""",
    "keras.initializers": """Constant GlorotNormal GlorotUniform HeNormal HeUniform Identity
        LecunNormal LecunUniform Ones Orthogonal RandomNormal RandomUniform TruncatedNormal
        VarianceScaling Zeros""",
    "keras.regularizers": "L1 L1L2 L2 OrthogonalRegularizer",
    "keras.constraints": "MaxNorm MinMaxNorm NonNeg UnitNorm",
    "keras.src.ops.numpy": """Abs Absolute Add Clip Concatenate Divide Exp ExpandDims GetItem Log
        Log1p Maximum Mean Minimum Multiply Negative Sqrt Square Squeeze Subtract Sum Tanh
        TrueDivide""",
    "keras.src.ops.nn": "Elu Gelu Relu Sigmoid Silu Softmax Softplus",
    "fs_keras.nn._feature_encoding": "FeatureEncoding",
    "fs_keras.nn._group_lasso": "GroupLasso SparseGroupLasso",
    "fs_keras.nn._ramp_encoding": "RampEncoding",
}
# A layer's own name, a link to its output, and the address of an object that layers share.
_NAME = re.compile(r'(?<="name": )"\w+"|(?<=\[)"\w+"(?=, \d+, \d+\])|(?<="shared_object_id": )\d+')
_WIDTHS = ("units", "filters", "key_dim", "num_heads")


def _objects(node: object) -> Iterator[dict]:
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _objects(child)
