"""Which Keras configurations a model file may hold.

Keras turns a configuration into whatever it names, so every name must be on these lists.
"""

import json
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
        Log1p Maximum Mean Minimum Multiply Negative OnesLike Sqrt Square Squeeze Stack Subtract
        Sum Tanh TrueDivide""",
    "keras.src.ops.nn": "Elu Gelu Relu Sigmoid Silu Softmax Softplus",
    "fs_keras.nn._feature_encoding": "FeatureEncoding",
    "fs_keras.nn._group_lasso": "GroupLasso SparseGroupLasso",
    "fs_keras.nn._ramp_encoding": "RampEncoding",
}
# A layer's own name, a link to its output, and the address of an object that layers share.
_NAME = re.compile(r'(?<="name": )"\w+"|(?<=\[)"\w+"(?=, \d+, \d+\])|(?<="shared_object_id": )\d+')
_WIDTHS = ("units", "filters", "key_dim", "num_heads")


def unlisted(layers: str) -> list[str]:
    """Return the classes and functions in a configuration that are not on the lists."""
    found = []
    for node in _objects(json.loads(layers)):
        if "class_name" not in node and "module" not in node:
            continue
        name, module = str(node.get("class_name")), node.get("module")
        is_mark = name in _MARKS and module is None
        is_listed = is_mark or name in _NAMES.get(str(module), "").split()
        if not is_listed or node.get("registered_name") not in (None, name, f"fs_keras>{name}"):
            found.append(str(node["config"]) if name == "function" else name)
    return list(dict.fromkeys(found))


def widths(layers: str) -> set[int]:
    """Return the sizes that the layers ask for."""
    return {node[key] for node in _objects(json.loads(layers)) for key in _WIDTHS if key in node}


def nameless(layers: str) -> str:
    """Number the layers in place of their names, which Keras makes anew at each build."""
    numbers: dict[str, int] = {}
    return _NAME.sub(lambda name: str(numbers.setdefault(name[0], len(numbers))), layers)


def _objects(node: object) -> Iterator[dict]:
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _objects(child)
