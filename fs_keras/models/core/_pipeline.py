"""The steps of every fit: from what the user gives to the state that an estimator keeps."""

from dataclasses import replace

from fs_keras._common import generator
from fs_keras.models.core._settings import Settings
from fs_keras.models.fitting._balancing import Balancer
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline
from fs_keras.models.fitting._nil_claims import fit_nil_share
from fs_keras.models.fitting._tails import fit_tails
from fs_keras.models.fitting._training_data import FitInputs, TrainingData
from fs_keras.models.pricing._pricing import Tails
from fs_keras.models.pricing._roles import Roles
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import as_frame
from fs_keras.portfolio._outcomes import states_exposure
from fs_keras.portfolio._schema import learn_features


def fit_state(
    model: Settings, inputs: FitInputs, validation: Portfolio | None
) -> dict[str, object]:
    """Check and encode the policies, fit the components, balance them, and then fit the tail."""
    frame = as_frame(inputs.X)
    roles = Roles.find(list(frame.columns), model.exposure_column, model.fixed)
    outcomes = inputs.outcomes(frame, roles)
    model._warn_of_idle_settings(outcomes.amount is not None)
    marked = [name for name in model._categorical(roles.columns) if name in roles.feature_names]
    features = model._final_features(learn_features(frame[roles.feature_names], marked))
    roles = roles.holding(model.controls or {}, features, model._is_flat_outside)
    data = TrainingData.of(inputs, outcomes, frame, features, roles, model.large_loss)
    claims, families = data.rows.get("severity"), model._families(outcomes.count)
    nil_share = None if claims is None else fit_nil_share(data)
    if claims is not None and nil_share is not None:
        data.rows["severity"] = replace(
            claims, nil_share=nil_share.predict(data.inputs(claims.policy)[1])
        )
    rows = data.rows if validation is None else data.with_validation(validation, model.large_loss)

    balancer = Balancer(model._fit_components(rows, families, generator(model.random_state)), data)
    for name in rows:
        if name == "severity":
            balancer.finish_severity(families)
        if model.balance:
            balancer.balance(name)
    components, experience, tails = balancer.pricing.components, experience_of(balancer), Tails()
    if claims is not None:
        tails = fit_tails(data, experience, components["severity"].sizes, model.tail, model.limit)

    is_stated = states_exposure(outcomes.exposure, outcomes.exposure_name)
    return {
        "_features": features,
        "_components": components,
        "_roles": roles,
        "_exposure_name": roles.exposure or (outcomes.exposure_name if is_stated else None),
        "_tails": tails,
        "_nil_share": nil_share,
        "_baseline": Baseline.of(experience, *data.inputs()),
    }


def experience_of(balancer: Balancer) -> ActualAndExpected:
    """Return the training claims beside what the balanced model expects."""
    policies = balancer.data.policies
    outcomes = policies.exposure, policies.count, balancer.data.amount, policies.group
    return ActualAndExpected.of(balancer.pricing, balancer.logs, *outcomes)
