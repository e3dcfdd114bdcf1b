"""The steps of every fit: from what the user gives to the state that an estimator keeps."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from fs_keras._common import generator
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.core._settings import Settings
from fs_keras.models.fitting._balancing import Balancer
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline
from fs_keras.models.fitting._borrowing import with_prior
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._nil_claims import fit_nil_share
from fs_keras.models.fitting._rows import Prior
from fs_keras.models.fitting._tails import check_tweedie_tail, fit_tails
from fs_keras.models.fitting._training_data import FitInputs, TrainingData
from fs_keras.models.fitting._tweedie_fit import estimate_power
from fs_keras.models.pricing._pricing import Tails
from fs_keras.models.pricing._roles import Roles, by_component
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import as_frame
from fs_keras.portfolio._outcomes import Outcomes, states_exposure
from fs_keras.portfolio._schema import Feature, learn_features


@dataclass(frozen=True, eq=False)
class Shared:
    """What a peril's fit takes from that of all claims."""

    features: list[Feature] | None = None
    priors: dict[str, Prior] = field(default_factory=dict)
    power: float | None = None


def fit_state(
    model: Settings, inputs: FitInputs, validation: Portfolio | None, shared: Shared
) -> dict[str, object]:
    """Check and encode the policies, fit the components, balance them, and then fit the tail."""
    data, outcomes = training_data(model, inputs, shared.features)
    claims, families = data.rows.get("severity"), families_of(model, data, shared.power)
    nil_share = None if claims is None else fit_nil_share(data)
    if claims is not None and nil_share is not None:
        data.rows["severity"] = replace(
            claims, nil_share=nil_share.predict(data.inputs(claims.policy)[1])
        )
    rows = data.rows if validation is None else data.with_validation(validation, model.large_loss)
    priors = shared.priors
    rows = {n: with_prior(r, priors[n], families) if priors else r for n, r in rows.items()}
    parts = model._fit_components(rows, families, generator(model.random_state))
    parts |= {n: model._with_prior(parts[n], r.prior) for n, r in rows.items() if r.prior}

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
        "_baseline": Baseline.of(experience, *data.inputs()),
    }


def training_data(
    model: Settings, inputs: FitInputs, features: list[Feature] | None = None
) -> tuple[TrainingData, Outcomes]:
    """Check the policies against the settings, and encode them with these features or their own."""
    model._check_target(inputs.target)
    frame = as_frame(inputs.X)
    fixed = by_component(model.fixed, inputs.target)
    roles = Roles.find(list(frame.columns), model.exposure_column, fixed)
    outcomes = inputs.outcomes(frame, roles)
    model._warn_of_idle_settings(outcomes.amount is not None, inputs.target)
    has_exposure = states_exposure(outcomes.exposure, outcomes.exposure_name)
    if inputs.target == "severity" and has_exposure and np.all(outcomes.count == 1):
        warn("Each row is one claim, so the exposure has no effect.", SettingWarning)
    if features is None:
        marked = [name for name in model._categorical(roles.columns) if name in roles.feature_names]
        features = model._final_features(learn_features(frame[roles.feature_names], marked))
    roles = roles.holding(model.controls or {}, features, model._is_flat_outside)
    return TrainingData.of(inputs, outcomes, frame, features, roles, model.large_loss), outcomes


def families_of(model: Settings, data: TrainingData, power: float | None = None) -> Families:
    """Return the model's families. A Tweedie power is the stated one, this one, or estimated."""
    families = model._families(data.policies.count)
    if data.target != "cost":
        return families
    stated = None if model.power in (None, "auto") else float(cast(float, model.power))
    return replace(families, power=stated or power or estimate_power(data.policies))


def experience_of(balancer: Balancer) -> ActualAndExpected:
    """Return the training claims beside what the balanced model expects."""
    policies = balancer.data.policies
    outcomes = policies.exposure, policies.count, balancer.data.amount, policies.group
    return ActualAndExpected.of(balancer.pricing, balancer.logs, *outcomes)
