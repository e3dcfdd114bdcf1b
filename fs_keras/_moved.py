"""Modules and classes that have moved since a release, whose pickles still name the old place."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module, with the names that it has had. All are relative to the package.
_EARLIER_NAMES = {
    "_read_options": "portfolio._reading",
    "comparison._harness": "comparison._cluster",
    "distributions._piecewise_linear": "distributions._polygon",
    "models.core._base": "models._base",
    "models.credibility._claims_history": "models._experience models.credibility._experience",
    "models.credibility._credibility_ann": "models._credibility_ann",
    "models.credibility._poisson_gamma": "models._poisson_gamma",
    "models.fitting._baseline": "models.core._baseline",
    "models.fitting._families": "models._families models.core._families",
    "models.fitting._tails": "models.core._tails",
    "models.fused._fused_net": "models._fused_net",
    "models.fused._knots": "models._knots",
    "models.fused._lookup_tables": "models._fused_tables models.fused._tables",
    "models.linear._constant": "models._constant",
    "models.linear._glm": "models._glm",
    "models.linear._linear": "models._linear",
    "models.neural._ann": "models._ann",
    "models.neural._network": "models._network",
    "models.neural._neural": "models._neural",
    "models.neural._neurfs": "models._neurfs",
    "models.neural._scaling": "models._scaling",
    "models.neural._shared_trunk": "models._shared_trunk",
    "models.pricing._part": "models._part models.core._part",
    "models.pricing._roles": "models.core._roles",
    "models.sparse._penalty_path": "models._penalty_path",
    "models.sparse._sparse_two_part": "models._sparse_two_part",
    "models.tariff._rating_tables": "models.tariff._tables",
    "models.trees._gbm": "models._gbm",
    "nn.training._compiled": "nn._compiled",
    "portfolio._schema": "portfolio._encoding",
}
_RENAMED_CLASSES = {"Polygon": "PiecewiseLinear"}
_MOVED = {f"fs_keras.{old}": new for new, names in _EARLIER_NAMES.items() for old in names.split()}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(f"fs_keras.{_MOVED[module.__name__]}")
        names = {name: value for name, value in vars(home).items() if not name.startswith("__")}
        vars(module).update(names | {old: names.get(new) for old, new in _RENAMED_CLASSES.items()})


def install() -> None:
    """Make the old names importable."""
    sys.meta_path.append(_Forwarder())
