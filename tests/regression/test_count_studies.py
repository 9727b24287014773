"""Coverage studies and comparisons of priors for counts, against plain fits."""

import copy

import joblib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import pymc_icar as pmi
from pymc_icar.regression import _replicates
from pymc_icar.regression._refit import refit
from tests import cases
from tests.marks import slow

GRAPH = pmi.ArealGraph(cases.GRAPHS["irregular"], ids=[f"area {k}" for k in range(30)])
AREA = cases.random_rows(30, "everything")[0]
TABLE = pd.DataFrame({"x": np.cos(np.arange(len(AREA))), "n": 20 + AREA, "id": GRAPH.ids[AREA]})
TABLE["a group"] = np.where(np.arange(len(AREA)) % 2, "odd", "even")
COUNTS = "y ~ I(x^2) + `a group` + offset(log(n))"
BETA = [-1, 0.5, 0.2]
BYM2 = {"family": "poisson", "spatial": "bym2"}, {"sigma": 0.4, "rho": 0.6}
NO_EFFECT = {"family": "poisson", "spatial": "none"}
SHORT = {"chains": 1, "draws": 50, "tune": 50}
COLUMNS = ["estimate", "lower", "upper"]
small_on_purpose = pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")


def design(formula=COUNTS, **options):
    defaults = {"data": TABLE, "W": GRAPH, "area": "id", "beta": BETA, "random_seed": 1}
    return {"formula": formula, **defaults, "replicates": 2} | options


def study(formula=COUNTS, **options):
    defaults = {"n_jobs": 1, "summarize": False, "fits": {"a": SHORT}}
    return pmi.coverage(**design(formula, **defaults | options))


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each fit of a study, with its generator as it was at the start."""
    seen = []

    def noted(data, options, rng):
        seen.append(options | {"random_seed": copy.deepcopy(rng)})
        return refit(data, options, rng)

    monkeypatch.setattr(_replicates, "refit", noted)
    return seen


@small_on_purpose
@pytest.mark.parametrize(
    ("formula", "model", "scalars", "options"),
    [
        (COUNTS, *BYM2, {"prior": pmi.PCPrior(sigma=(0.2, 0.1))}),
        (COUNTS, BYM2[0] | {"spatial": "leroux", "suppressed": (1, 9)}, BYM2[1], {}),
        ("cbind(y, n - y) ~ 0 + x + `a group`", {"family": "binomial"}, {"sigma": 0.4}, {}),
        slow(
            COUNTS,
            {"family": "negative_binomial", "spatial": "moran", "attractive": 3},
            {"tau_s": 2, "alpha": 20},
            {"prior": pmi.GammaPrior((1, 1), (1, 1))},
        ),
    ],
    ids=["bym2", "suppressed leroux", "cbind", "moran"],
)
def test_each_replicate_is_a_plain_fit(formula, model, scalars, options, calls):
    found = study(formula, fits={"a": SHORT | options}, prob=0.8, **model, **scalars)
    table = TABLE.assign(y=pmi.simulate(**design(formula, **model, **scalars))[1])
    options = SHORT | options | model | {"area": "id", "random_seed": calls[1]["random_seed"]}
    expected = pmi.fit(formula, table, GRAPH, **options).summary(0.8)
    own = found.loc["a"].xs(1, level="replicate")
    assert list(own.index) == list(expected.index)
    assert list(own["truth"]) == [*BETA, *scalars.values()]
    np.testing.assert_allclose(own[COLUMNS], expected[COLUMNS], rtol=1e-9)
    assert ("suppressed" in calls[1]) == ("suppressed" in model)


@small_on_purpose
def test_another_model_shares_only_the_coefficients(calls):
    fits = {"a": SHORT | {"family": "poisson", "suppressed": None}}
    model = {"family": "negative_binomial", "spatial": "none", "alpha": 3, "suppressed": (1, 4)}
    found = study(fits=fits, **model)
    assert found.index.get_level_values("parameter").str.startswith("beta[").all()
    assert (calls[0]["family"], calls[0].get("suppressed")) == ("poisson", None)


def test_data_sets_that_cannot_be_fitted_are_counted_in_one_warning():
    rare = design("y ~ 1", beta=[-3.3], replicates=6, **NO_EFFECT)
    empty = pmi.simulate(**rare).sum() == 0
    assert 0 < empty.sum() < 6
    with pytest.warns(pmi.ReliabilityWarning) as caught:
        found = study(**rare)
    (message,) = [text for each in caught if "failed on" in (text := str(each.message))]
    assert f"failed on {empty.sum()} of 6" in message
    assert "'y' is zero in every row" in message
    assert list(found["estimate"].isna()) == list(empty)
    assert len(caught) <= 2


def test_separation_is_reported_under_the_users_names():
    with pytest.raises(ValueError, match=r"first 2 data sets: Separation.*a group\[T.odd\]"):
        study(beta=[0, 0, -30], **NO_EFFECT)


@small_on_purpose
def test_a_graph_in_pieces_is_named_once_and_not_counted():
    W = cases.GRAPHS["disconnected"]
    rows = {"data": pd.DataFrame(index=range(len(W))), "W": W, "area": None}
    with pytest.warns(pmi.DisconnectedGraphWarning) as caught:
        found = study("y ~ 1", beta=[3], family="poisson", sigma=0.4, **rows)
    assert sum("components" in str(each.message) for each in caught) == 1
    assert not found["warning"].str.contains("components").any()


@pytest.mark.slow
@pytest.mark.without_pymc
@small_on_purpose
def test_threads_change_nothing_by_default():
    options = BYM2[0] | BYM2[1] | {"replicates": 4, "fits": None}
    with joblib.parallel_config("threading", n_jobs=2):
        found = study(n_jobs=None, **options)
    pd.testing.assert_frame_equal(found, study(**options), check_exact=True)


@pytest.mark.slow
@pytest.mark.without_pymc
def test_intervals_that_are_nearly_exact_cover_as_often_as_they_claim_by_default():
    found = study(fits=None, replicates=100, prob=0.7, summarize=True, **NO_EFFECT)
    np.testing.assert_allclose(found["coverage"], 0.7, atol=3.5 * (0.7 * 0.3 / 100) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fits": {"a": {"family": "binomial"}}}, "Only 'poisson' and 'negative_binomial'"),
        ({"fits": {"a": {"spatial": "car"}}}, "Choose from 'icar', 'bym2'"),
        ({"fits": {"a": {"attractive": 3}}}, "attractive= belongs to spatial='moran'"),
        ({"fits": {"a": {"suppressed": (3, 1)}}}, "an empty range"),
        ({"fits": {"a": {"prior": "reference"}}}, "first 2 data sets: prior='reference'"),
        ({"parameters": ["sigma2/tau"]}, "which this model does not have"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        study(**BYM2[0], **BYM2[1], **options)


@pytest.fixture(scope="module")
def counts():
    table = TABLE.assign(y=pmi.simulate(**design(**BYM2[0], **BYM2[1]))[0])
    return {"formula": COUNTS, "data": table, "W": GRAPH, "area": "id", "random_seed": 1} | SHORT


@small_on_purpose
def test_the_default_priors_pull_the_way_that_their_names_say(counts):
    options = counts | BYM2[0] | {"draws": 1000}
    comparison = pmi.compare_priors(**options)
    assert list(comparison.fits) == ["default", "narrow", "wide", "smooth"]
    alone = pmi.fit(**options).summary()
    pd.testing.assert_frame_equal(comparison.table.loc["default"], alone, check_names=False)
    estimate = comparison.table["estimate"]
    assert estimate["narrow", "sigma"] < estimate["wide", "sigma"]
    assert estimate["default", "rho"] < estimate["smooth", "rho"]
    assert "narrow" in repr(comparison)
    assert "narrow" in comparison._repr_html_()


@small_on_purpose
@pytest.mark.parametrize(
    ("model", "last"),
    [
        ({"family": "poisson", "spatial": "moran", "attractive": 3}, "tau_s"),
        slow({"family": "poisson", "spatial": "leroux"}, "rho", id="leroux"),
        slow({"family": "negative_binomial", "spatial": "none"}, "alpha"),
    ],
)
def test_other_models_have_default_priors(counts, model, last):
    table = pmi.compare_priors(**counts, **model).table
    assert table.xs(last, level="parameter")["estimate"].nunique() == 3


@small_on_purpose
def test_unnamed_priors_leave_room_for_the_plot(counts):
    priors = [pmi.PCPrior(), pmi.PCPrior(rho=(0.5, 0.5))]
    comparison = pmi.compare_priors(**counts, **BYM2[0], priors=priors)
    axes = comparison.plot()
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes[-2:]] == ["sigma", "rho"]
    assert axes[0].get_window_extent().width > 1.5 * axes[0].figure.dpi
    plt.close("all")


def test_a_model_without_a_prior_to_vary_is_refused(counts):
    with pytest.raises(ValueError, match=r"no default priors .* spatial='none'"):
        pmi.compare_priors(**counts, **NO_EFFECT)
