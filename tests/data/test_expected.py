"""Counts by stratum: expected counts, the risks that they standardise, and apportioned counts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import gammaln, logit

import pymc_icar as pmi
from pymc_icar.latent._families import Binomial
from tests import dense
from tests.cases import data_path
from tests.checks import assert_draws_have_quantiles
from tests.distributions.helpers import interpreted  # noqa: F401

GRAPH = pmi.ArealGraph.lattice(4, 4)
# With 1000 draws, Monte Carlo error alone lifts R-hat above 1.01 in about 1 fit of 100.
QUICK = {"random_seed": 1, "progressbar": False, "chains": 2, "draws": 2500, "tune": 500}
SHORT = QUICK | {"draws": 5, "tune": 20}
COLUMNS = {"cases": "cases", "population": "people"}


def strata(old_share):
    """Every area has the same rate at each age."""
    table = pd.DataFrame({"area": np.repeat(np.arange(16), 2), "age": ["old", "young"] * 16})
    people = 20_000 * np.column_stack([old_share, 1 - old_share]).ravel()
    cases = np.random.default_rng(0).poisson(people * np.tile([0.05, 0.005], 16))
    return table.assign(people=people, cases=cases)


AGEING = strata(np.linspace(0.1, 0.5, 16))


def test_pennsylvania():
    folder = data_path("pennsylvania_lung")
    table, counties = (pd.read_csv(folder / f"{name}.csv") for name in ("strata", "counties"))
    found = pmi.expected_counts(
        table, cases="cases", population="population", strata=["race", "gender", "age"], by="county"
    )
    pd.testing.assert_series_equal(found, counties.set_index("county")["E"], rtol=1e-12)


def test_expected_counts_from_the_definition():
    table = AGEING.assign(year=np.arange(32) // 16, cases=AGEING["cases"].mask(AGEING.index == 3))
    table = table.sample(frac=1, random_state=0)
    known = table.dropna()
    by_row = [
        row.people
        * known.cases[known.age == row.age].sum()
        / known.people[known.age == row.age].sum()
        for row in table.itertuples()
    ]
    by_row = pd.Series(by_row, table.index, name="E")
    pd.testing.assert_series_equal(pmi.expected_counts(table, **COLUMNS, strata="age"), by_row)
    pd.testing.assert_series_equal(
        pmi.expected_counts(table.set_index("area"), **COLUMNS, strata="age", by=["area", "year"]),
        by_row.groupby([table["area"], table["year"]]).sum(),
    )
    crude = pmi.expected_counts(AGEING, **COLUMNS, by="area")
    np.testing.assert_allclose(crude, AGEING["cases"].sum() / 16)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"people": lambda t: t.people.mask(t.index == 2)}, "population is missing.* rows 2"),
        (
            {"cases": lambda t: t.cases.mask(t.index == 2, -9)},
            "cases is missing, negative.* rows 2",
        ),
        ({"cases": "<12"}, "'cases' holds numbers stored as text"),
        ({"age": lambda t: t.age.mask(t.index == 2)}, "'age' is missing.* rows 2"),
        ({"area": lambda t: t.area.mask(t.index == 2)}, "'area' is missing.* rows 2"),
        ({"cases": lambda t: t.cases.mask(t.age == "old")}, "rows 0, 2, 4.* have no rate"),
    ],
)
def test_bad_strata(columns, message):
    with pytest.raises(ValueError, match=message):
        pmi.expected_counts(AGEING.assign(**columns), **COLUMNS, strata="age", by="area")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("cases ~ age + offset(log(people))", "poisson"),
        ("cbind(cases, round(people) - cases) ~ age", "binomial"),
    ],
)
def test_risks_that_map_the_age_structure_warn(formula, family):
    def fit(table):
        return pmi.fit(formula, table, GRAPH, area="area", family=family, spatial="none", **QUICK)

    result = fit(AGEING)
    with pytest.warns(pmi.ReliabilityWarning, match='young.*relative_to="covariates"'):
        risk = result.relative_risk()
    crude = result.fitted().groupby(AGEING["area"]).sum() / (AGEING["cases"].sum() / 16)
    np.testing.assert_allclose(risk["mean"], crude, 1e-4)
    np.testing.assert_allclose(result.relative_risk(relative_to="covariates")["mean"], 1)
    # With one age structure everywhere there is nothing to warn of.
    np.testing.assert_allclose(fit(strata(np.full(16, 0.3))).relative_risk()["mean"], 1, 0.01)


@pytest.mark.filterwarnings("ignore:(NUTS diverged|The chains disagree)")
def test_what_belongs_to_the_areas_is_not_taken_for_their_mix():
    def risk(formula, table, family="poisson"):
        options = QUICK | {"area": "area", "family": family, "spatial": "none", "draws": 100}
        return pmi.fit(formula, table, GRAPH, **options).relative_risk()["mean"]

    table, rng = strata(np.full(16, 0.1)), np.random.default_rng(0)
    table["z"] = 5 + table["area"] / 16
    table["smog"] = table["z"] + rng.normal(0, 0.02, 32)
    table["cases"] = np.round(table["cases"] * np.exp(table["z"] - 5))
    table.loc[:1, ["cases", "people"]] = 0
    for terms in ("age + smog", "age * z"):
        assert np.ptp(risk(f"cases ~ {terms} + offset(log(people))", table)[1:]) > 0.5
    known = "offset(qlogis(ifelse(age == 'old', 0.05, 0.005)))"
    with pytest.warns(pmi.ReliabilityWarning, match="differ in 'the offset'"):
        risk(f"cbind(cases, round(people) - cases) ~ {known}", AGEING, "binomial")


APPORTIONED = pd.DataFrame({"y": np.arange(16) % 5 * 0.3, "n": 1.25 + np.arange(16) % 3 / 4})
Y, N = APPORTIONED["y"], APPORTIONED["n"]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_fractional_counts_have_the_conjugate_posterior(family):
    formula = "y ~ offset(log(n))" if family == "poisson" else "cbind(y, n - y) ~ 1"
    options = QUICK | {"family": family, "spatial": "none"}
    with pytest.raises(ValueError, match=r"not a whole number.*fractional=True"):
        pmi.fit(formula, APPORTIONED, GRAPH, **options)
    result = pmi.fit(formula, APPORTIONED, GRAPH, **options, fractional=True)
    expected = np.log(stats.gamma(Y.sum(), scale=1 / N.sum()).ppf(dense.PROBABILITIES))
    if family == "binomial":
        expected = logit(stats.beta(Y.sum(), (N - Y).sum()).ppf(dense.PROBABILITIES))
        with pytest.raises(ValueError, match="noise=False"):
            result.predict()
    assert_draws_have_quantiles(result._solved.columns().values(), [expected])
    np.testing.assert_allclose(result.predict(noise=False)["mean"], result.fitted())
    assert np.isfinite(result.residuals()).all(axis=None)
    with pytest.raises(ValueError, match="negative"):
        pmi.fit(formula, APPORTIONED.assign(y=Y - 0.1), GRAPH, **options, fractional=True)


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_the_model_of_fractional_counts_keeps_the_fractions(family):
    options = SHORT | {"family": family, "spatial": "none"}
    trials = "n" if family == "binomial" else None
    result = pmi.fit("y ~ 1", APPORTIONED, GRAPH, **options, trials=trials, fractional=True)
    model, mean, alpha = result.model, np.exp(0.2), np.exp(0.7)
    expected = {
        "poisson": Y * np.log(mean) - mean,
        "binomial": gammaln(N + 1) - gammaln(N - Y + 1) + Y * np.log(mean) - N * np.log(1 + mean),
        "negative_binomial": gammaln(Y + alpha)
        - gammaln(alpha)
        + Y * np.log(mean / (mean + alpha))
        + alpha * np.log(alpha / (mean + alpha)),
    }[family] - gammaln(Y + 1)
    point = {"beta": [0.2]} | ({"alpha_log__": 0.7} if family == "negative_binomial" else {})
    np.testing.assert_allclose(model.compile_logp([model["y"]], sum=False)(point)[0], expected)
    if family == "binomial":
        with pytest.raises(ValueError, match="trials is not a whole number"):
            pm.sample_posterior_predictive(result.idata, model, progressbar=False)
    else:
        drawn = pm.sample_posterior_predictive(result.idata, model, progressbar=False)
        assert (drawn.posterior_predictive["y"] % 1 == 0).all()


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")  # the chains are short
def test_proportions_are_not_taken_for_counts_silently():
    options = SHORT | {"family": "binomial", "spatial": "none", "trials": "people", "area": "area"}
    table = AGEING.assign(people=AGEING["people"].round(), share=lambda t: t.cases / t.people)
    with pytest.warns(pmi.ReliabilityWarning, match="at most 1 in every row"):
        pmi.fit("share ~ 1", table, GRAPH, **options, fractional=True)
    assert (table["share"] * table["people"] != table["cases"]).any()
    result = pmi.fit("share * people ~ 1", table, GRAPH, **options)
    np.testing.assert_array_equal(result.idata.observed_data["y"], table["cases"])


def test_the_variance_of_under_one_trial():
    mean, trials = np.array([0.1, 0]), np.array([0.5, 0])
    np.testing.assert_allclose(Binomial().variance(mean, trials, None), [0.5 * 0.2 * 0.8, 0])


def test_only_counts_can_be_fractional():
    with pytest.raises(ValueError, match="fractional= is for counts"):
        pmi.fit("y ~ 1", APPORTIONED, GRAPH, fractional=True)
