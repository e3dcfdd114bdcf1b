"""Combinations that the tests of each folder do not reach."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import policies
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

import fs_keras as fsk
from fs_keras.distributions import Binomial, Gamma, NegativeBinomial, TotalCost


class ByZone(BaseEstimator):
    """A teacher from outside, which knows nothing of offsets."""

    def fit(self, X, y, exposure):
        self.totals_ = y.assign(exposure=exposure).groupby(X.zone).sum()

    def predict_count(self, X, exposure):
        return exposure * X.zone.map(self.totals_["count"] / self.totals_.exposure)

    def predict_severity(self, X):
        return X.zone.map(self.totals_.amount / self.totals_["count"])


@pytest.mark.parametrize("part", ["frequency", "severity"])
def test_a_teacher_from_outside_is_fitted_around_an_offset(part):
    book = replace(policies(), X=policies().X[["zone", "ncd"]])
    tariff = fsk.Tariff(teacher=ByZone(), cells=10, fixed={part: "ncd"}).fit(book)
    assert_allclose(
        tariff.predict(book), fsk.GLM(fixed={part: "ncd"}).fit(book).predict(book), 0.01
    )


def test_a_two_way_table_is_explained_as_its_coalitions_are_and_a_table_is_drawn():
    book = policies()
    tariff = fsk.Tariff(teacher=None, fixed="ncd", bands={"age": [40]}, pairs=[("age", "zone")])
    row, other = book.X[:1].assign(age=20, zone="a"), book.X[:1].assign(age=60, zone="b")
    values = fsk.explain(tariff.fit(book), row, "count", other)[0]
    mixes = pd.concat([row, row.assign(age=60), other.assign(age=20), other])
    both, zone, age, neither = np.log(tariff.predict_count(mixes))
    assert values["age"].values == pytest.approx((both - zone + age - neither) / 2)
    drawn = fsk.plots.relativities(tariff, "age").containers[0].lines[0].get_ydata()
    assert_allclose(drawn.astype(float), tariff.tables_["frequency"]["age"].relativity[:2])


def test_groups_widen_the_error_of_gamma_in_a_model_that_is_no_glm():
    book = policies(rows=2000)
    repeated = replace(book.take(np.repeat(range(2000), 4)), group=np.repeat(range(2000), 4))
    errors = [fsk.Constant(dependent=True).fit(b).gamma_standard_error_ for b in (book, repeated)]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


@pytest.mark.parametrize("counts", [NegativeBinomial(2.0), Binomial(6)], ids=str)
def test_an_export_weighs_a_severity_for_each_count_as_the_model_does(counts):
    from fs_keras.export._keras import _severity

    rate, sizes = np.array([0.2, 1.5], "float32"), np.array([[9, 7, 4, 3]] * 2, "float32")
    expected = TotalCost(counts, Gamma(1.0), rate, sizes).severity()
    assert_allclose(np.ravel(_severity(counts, rate[:, None], sizes, 0.0)), expected, rtol=1e-5)


def test_the_review_command_reads_a_control_that_no_price_needs(command_line):
    for seed in (0, 1):
        book = policies(seed)
        book.X.assign(N=book.y["count"]).to_csv(f"{seed}.csv", index=False)
    command_line("fit 0.csv --count N --model glm --set controls=channel:web --out m.fsk")
    code, output, errors = command_line("review m.fsk 1.csv --fail-on-alert")
    assert (code, "No drift was found." in output, "lacks" in errors) == (0, True, False)
