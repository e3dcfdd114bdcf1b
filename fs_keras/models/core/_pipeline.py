"""The steps of every fit: from what the user gives to the state that an estimator keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from fs_keras._common import generator
from fs_keras._progress import progress
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._settings import Settings
from fs_keras.models.fitting._balancing import Balancer
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline
from fs_keras.models.fitting._borrowing import with_prior
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._grid import flat_map
from fs_keras.models.fitting._nil_claims import fit_nil_share
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.models.fitting._smoothing import fit_map
from fs_keras.models.fitting._tails import check_tweedie_tail, fit_tails
from fs_keras.models.fitting._training_data import FitInputs, TrainingData
from fs_keras.models.fitting._tweedie_fit import estimate_power
from fs_keras.models.fitting._validation import warn_of_no_change
from fs_keras.models.pricing._map import Map, territory
from fs_keras.models.pricing._part import Predictor
from fs_keras.models.pricing._pricing import Tails
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import as_frame
from fs_keras.portfolio._outcomes import Outcomes, states_exposure
from fs_keras.portfolio._premiums import warn_of_odd_prices
from fs_keras.portfolio._schema import Feature, learn_features


@dataclass(frozen=True, eq=False)
class Shared:
    """A peril's name, and what its fit takes from that of all claims."""

    features: list[Feature] | None = None
    priors: dict[str, Prior] = field(default_factory=dict)
    power: float | None = None
    maps: dict[str, Map] = field(default_factory=dict)
    peril: str = ""


def fit_state(
    model: Settings, inputs: FitInputs, validation: Portfolio | None, shared: Shared
) -> dict[str, object]:
    """Check and encode the policies, fit the components, balance them, and then fit the tail."""
    data, outcomes = training_data(model, inputs, shared.features)
    families = families_of(model, data, shared.power)
    maps = fit_maps(model, data, families, shared.maps)
    data, places = model._territory(data, maps, shared.peril)
    claims = data.rows.get("severity")
    nil_share = None if claims is None else fit_nil_share(data)
    if claims is not None and nil_share is not None:
        data.rows["severity"] = replace(
            claims, nil_share=nil_share.predict(data.inputs(claims.policy)[1])
        )
    rows = data.rows if validation is None else data.with_validation(validation, model.large_loss)
    rows, priors, rng = around(rows, places), shared.priors, generator(model.random_state)
    rows = {
        n: with_prior(r, priors[n], families) if priors else model._starting_rows(r, families, rng)
        for n, r in rows.items()
    }
    is_kept = not priors and all(r.prior and not r.prior.weight for r in rows.values())
    if is_kept and not any(found.log.any() for found in maps.values()):
        warn_of_no_change(data.policies)
    parts = model._fit_components(rows, families, rng)
    parts |= {n: model._with_prior(parts[n], r.prior) for n, r in rows.items() if r.prior}
    parts = model._assembled(parts, places, data, families)

    balancer = Balancer(parts, data)
    for name in rows:
        if name == "severity":
            balancer.finish_severity(families)
        elif name == "cost":
            balancer.restore_currency(name)
        if model.balance:
            balancer.balance(name)
    components, experience, tails = balancer.pricing.components, experience_of(balancer), Tails()
    if claims is not None:
        tails = fit_tails(data, experience, components["severity"].sizes, model.tail, model.limit)
    elif data.target == "cost":
        cost = balancer.pricing.distribution(balancer.logs, data.policies.exposure)
        tails = check_tweedie_tail(experience, cost)

    is_stated = states_exposure(outcomes.exposure, outcomes.exposure_name)
    exposure = data.roles.exposure or (outcomes.exposure_name if is_stated else None)
    return {
        "_features": data.policies.features,
        "_components": components,
        "_roles": data.roles,
        "_exposure_name": None if data.target == "severity" else exposure,
        "_tails": tails,
        "_nil_share": nil_share,
        "_baseline": baseline_of(balancer, experience),
    }


def training_data(
    model: Settings, inputs: FitInputs, features: list[Feature] | None = None
) -> tuple[TrainingData, Outcomes]:
    """Check the policies against the settings, and encode them with these features or their own."""
    inputs, roles = model._roles_in(inputs)
    model._check_target(inputs.target)
    frame = roles.located(as_frame(inputs.X), model.unknown)
    outcomes = inputs.outcomes(frame, roles)
    model._warn_of_idle_settings(outcomes.amount is not None, inputs.target)
    has_exposure = states_exposure(outcomes.exposure, outcomes.exposure_name)
    if inputs.target == "severity" and has_exposure and np.all(outcomes.count == 1):
        warn("Each row is one claim, so the exposure has no effect.", SettingWarning)
    if features is None:
        marked = [name for name in model._categorical(roles.columns) if name in roles.feature_names]
        found = learn_features(frame[roles.feature_names], marked, roles.coordinates or ())
        features = model._final_features(found)
    roles = roles.holding(model.controls or {}, features, model._flat_columns(roles.columns))
    data = TrainingData.of(inputs, outcomes, frame, features, roles, model.large_loss)
    if roles.current is not None and data.target != "severity":
        warn_of_odd_prices(
            roles.current, data.policies.offset, data.policies.exposure, data.policies.source.index
        )
    return data, outcomes


def fit_maps(
    model: Settings, data: TrainingData, families: Families, starts: dict[str, Map]
) -> dict[str, Map]:
    """Return each component's map, if it is to have one. A peril's starts from all claims'."""
    if data.roles.coordinates is None or data.roles.zoning is not None:
        return {}
    starts = starts or dict.fromkeys(data.rows, flat_map(data.policies))
    with progress("Smoothing the map"):
        return {
            name: fit_map(model._against_current(rows), families.power, starts[name])
            for name, rows in data.rows.items()
        }


def around(rows: dict[str, Rows], places: Mapping[str, Predictor]) -> dict[str, Rows]:
    """Move each component's map, or its table of zones, from the features to the offset."""
    return rows | {
        name: rows[name].around(place.log_mean(rows[name].codes), 1 + isinstance(place, Map))
        for name, place in places.items()
    }


def families_of(model: Settings, data: TrainingData, power: float | None = None) -> Families:
    """Return the model's families. A Tweedie power is the stated one, this one, or estimated."""
    families = model._families(data.policies.count)
    if data.target != "cost":
        return families
    stated = None if model.power in (None, "auto") else float(cast(float, model.power))
    return replace(families, power=stated or power or estimate_power(data.policies))


def baseline_of(balancer: Balancer, experience: ActualAndExpected) -> Baseline:
    """Return the record of the training policies, by feature and by territory."""
    data, parts = balancer.data, balancer.pricing.components
    features, codes = data.inputs()
    columns = dict(zip(features, codes.T, strict=True))
    place = data.roles.territory(parts.values(), data.policies.source)
    return Baseline.of(experience, columns | ({} if place is None else {territory(): place}))


def experience_of(balancer: Balancer) -> ActualAndExpected:
    """Return the training claims beside what the balanced model expects."""
    policies = balancer.data.policies
    outcomes = policies.exposure, policies.count, balancer.data.amount, policies.group
    return ActualAndExpected.of(balancer.pricing, balancer.logs, *outcomes)
