"""Leave-one-out in pieces gives what one call of az.loo gives."""

import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr

from pymc_icar import _progress
from pymc_icar._compat import DATA_TREES, groups_of, make_idata
from pymc_icar._idata import dataset
from pymc_icar.results import _smoothing
from tests.cases import GRAPHS, simulate

RNG = np.random.default_rng(0)
IDS = [f"{k:02}" for k in RNG.permutation(13)]
ORDER = np.argsort(IDS)
JACOBIAN = xr.DataArray(RNG.normal(size=13), {"area": IDS})
ONE_STACK = (
    [{"log_jacobian": JACOBIAN}, {"log_jacobian": JACOBIAN.drop_vars("area")}, {"mixture": True}]
    if DATA_TREES
    else [{"scale": "deviance"}, {"scale": "negative_log"}]
)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(_smoothing, "_ROWS_AT_ONCE", 4)


def groups(chains=2, wild=()):
    """The draws are correlated enough for their efficiency to set the length of the tail."""
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(chains, 500, 13))
    posterior = {"phi": noise + 0.9 * np.roll(noise, 1, 1), "tau": rng.normal(size=(chains, 500))}
    terms = -1 - 0.02 * rng.normal(size=noise.shape) ** 2
    terms[..., ORDER[list(wild)]] *= 200
    dims = {"phi": ["area"], "y": ["area"]}
    return [dataset(each, dims, {"area": IDS}) for each in (posterior, {"y": terms})]


def with_warnings(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, [(str(w.message), w.category) for w in caught if w.category is UserWarning]


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert str(found) == str(expected)
    found, expected = (vars(each) if DATA_TREES else dict(each) for each in (found, expected))
    assert list(found) == list(expected)
    for name, value in expected.items():
        if isinstance(value, xr.DataArray):
            xr.testing.assert_allclose(found[name], value, rtol=1e-10)
            assert (found[name].name, found[name].dims) == (value.name, value.dims)
            assert found[name]["area"].dtype == value["area"].dtype
        else:
            close = pytest.approx(value, rel=1e-10) if isinstance(value, float) else value
            assert found[name] == close, name


@pytest.mark.parametrize(
    ("case", "options"),
    [
        *(({}, {"pointwise": each}) for each in (True, False, None)),
        *(
            ({}, {"pointwise": True} | each)
            for each in [{"reff": 0.6, "var_name": "y"}, *ONE_STACK]
        ),
        *((each, {"pointwise": True}) for each in ({"chains": 1}, {"wild": (6, 12)})),
    ],
)
def test_results_and_warnings_are_those_of_one_call(case, options):
    posterior, densities = groups(**case)
    whole = make_idata({"posterior": posterior, "log_likelihood": densities.isel(area=ORDER)})
    expected, warned = with_warnings(lambda: az.loo(whole, **options))
    found, said = with_warnings(
        lambda: _smoothing.loo_in_pieces(posterior, densities, ORDER, options)
    )
    assert_same(found, expected)
    assert said == warned
    assert found.warning == ("wild" in case) or "mixture" in options


@pytest.mark.parametrize("value", [1, None])
def test_an_unknown_keyword_is_refused(value):
    with pytest.raises(TypeError, match="colour"):
        _smoothing.loo_in_pieces(*groups(), ORDER, {"colour": value})


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_a_fit_shows_each_stage_and_still_guards_its_rows(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    case = simulate(GRAPHS["irregular"])
    fit = case.fit(chains=2, draws=100, progressbar=True)
    fit.sample_effects()
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    found = fit.loo()
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("Leaving out", "effective sample sizes", "Smoothing"))
    assert_same(found, az.loo(fit.idata, pointwise=True))
    backwards = {k: g.isel(area=slice(None, None, -1)) for k, g in groups_of(fit.idata).items()}
    with pytest.raises(ValueError, match="do not pair up"):
        az.compare({"a": found, "b": az.loo(make_idata(backwards), pointwise=True)})
