"""Formulas as they are typed in R: each against the same columns computed by hand."""

import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_icar as pmi
from pymc_icar.data._data import new_rows, prepare

GRAPH = pmi.ArealGraph.lattice(5, 6)
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {
        "y": RNG.normal(size=30),
        "x": RNG.uniform(1, 3, 30),
        "z": RNG.normal(size=30),
        "age": RNG.integers(20, 80, 30),
        "people": RNG.integers(10**6, 10**7, 30),
        "k": np.arange(30) % 3 + 1,
        "soil": np.array(["sand", "clay", "loam"])[np.arange(30) // 10],
        "flag": np.arange(30) % 2 == 0,
        "gaps": np.where(np.arange(30) % 4 == 1, np.nan, np.arange(30)),
    }
)
y, x, z, age, people, k, soil, flag, gaps = (TABLE[name].to_numpy() for name in TABLE)
NO_ARGUMENTS = dict.fromkeys(["area", "weights", "offset", "trials"])


def prepared(formula, table=TABLE, **options):
    return prepare(formula, table, GRAPH, **NO_ARGUMENTS | options)


def fit(formula, table=TABLE, **options):
    return pmi.fit(formula, table, GRAPH, draws=10, random_seed=1, **options)


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("I(age^2)", [age * age]),
        ("{age^2}", [age * age]),
        ("I(2 * age^2 + 1)", [2 * age * age + 1]),
        ("I(-x^2)", [-x * x]),
        ("I((x + z)^2)", [(x + z) * (x + z)]),
        ("I(age^-1)", [1 / age]),
        ("log(age^2L)", [2 * np.log(age)]),
        ("I(2^k^2)", [2.0 ** (k * k)]),
        ("I(people^4)", [people.astype(float) ** 4]),
        ("I(people * people * people)", [people.astype(float) ** 3]),
        ("people:I(people**2)", [people.astype(float) ** 3]),
        ("I((x > 2) + (z > 0))", [1 * (x > 2) + (z > 0)]),
        ("I(-flag)", [-1 * flag]),
        ("I(k > 1 & flag)", [(k > 1) & flag]),
        ("I(x > 2 | !flag & z < 0)", [(x > 2) | (~flag & (z < 0))]),
        ("I(soil %in% c('sand', 'loam'))", [soil != "clay"]),
        ("ifelse(soil == 'x^2~' | flag == TRUE, x, 0)", [x * flag]),
        ("ifelse(is.na(gaps), 0, gaps)", [np.nan_to_num(gaps)]),
        ("gaps.fillna(0)", [np.nan_to_num(gaps)]),
        ("sqrt(x) + abs(z) + log(x, 10) + log1p(x)", [x**0.5, abs(z), np.log10(x), np.log(1 + x)]),
        ("floor(x) + ceiling(z) + round(x, 1)", [x // 1, -(-z // 1), x.round(1)]),
        ("pmin(x, 2) + pmax(x, z, 1.5)", [x.clip(None, 2), np.maximum(x, z).clip(1.5)]),
        ("qlogis(x / 4) + pnorm(z)", [np.log(x / (4 - x)), stats.norm.cdf(z)]),
        ("sin(2 * pi * x) + as.integer(-x)", [np.sin(2 * np.pi * x), -(x // 1)]),
        ("I((x - mean(x, na.rm = TRUE)) / sd(x))", [stats.zscore(x, ddof=1)]),
        ("scale(x, scale = FALSE)", [x - x.mean()]),
        ("poly(x, 2, raw = T)", [x, x * x]),
        ("factor(k)", [k == 2, k == 3]),
        ("as.factor(k)", [k == 2, k == 3]),
        ("as.character(k)", [k == 2, k == 3]),
        ("factor(k, levels = c('3', '1', '2'))", [k == 1, k == 2]),
        ("factor(k, labels = c('z', 'y', 'x'))", [k == 2, k == 3]),
        ("relevel(factor(soil), ref = 'sand')", [soil == "clay", soil == "loam"]),
        ("ifelse(flag, 'b', 'a')", [flag]),
        ("cut(k, c(0, 1, 2, Inf))", [k == 2, k == 3]),
        ("cut(k, c(1, 2, 3), include.lowest = TRUE)", [k == 3]),
        ("cut(k, c(1, 2, 3), include.lowest = TRUE, right = FALSE)", [k > 1]),
        ("cut(x, 2)", [x > (x.min() + x.max()) / 2]),
        ("cut(x, c(0, quantile(x, 0.5), 9))", [x > np.median(x)]),
        ("interaction(flag, k > 1)", [~flag & (k > 1), flag & (k == 1), flag & (k > 1)]),
        ("as.numeric(as.character(factor(age)))", [age]),
        ("np.where(x > 2, 1, 0) + Q('z')", [x > 2, z]),
        ("x.map(lambda v: 1 if v > 2 and not v > 2.5 else 0)", [(x > 2) & (x <= 2.5)]),
        ("ifelse(factor(k) == '1' | k %in% c('3'), x, z)", [np.where(k != 2, x, z)]),
        ("ifelse(as.character(k) != 2, x, z)", [np.where(k != 2, x, z)]),
        ("I(k & flag) + I((k - 1) | z > 0)", [flag, (k > 1) | (z > 0)]),
        ("I((k & 2) > 0)", [k > 1]),
        ("I(k %in% 2:3) + I(2 * (age %% 7)) + I(age %/% 7)", [k > 1, 2 * (age % 7), age // 7]),
        ("cut(age, seq(0, 100, by = 50)) + xor(flag, z > 0)", [age > 50, flag != (z > 0)]),
        ("cut(x, quantile(x, 0:2 / 2), include.lowest = T)", [x > np.median(x)]),
        ("factor(k, labels = c('a', 'b', 'a'), ordered = TRUE)", [k == 2]),
        ("relevel(factor(flag), 'TRUE') + exp(z > 0)", [~flag, np.exp(1.0 * (z > 0))]),
        ("round(z, digits = 1) + signif(x, 2)", [z.round(1), x.round(1)]),
        ("pnorm(z, 1, 2) + atan2(z, x)", [stats.norm(1, 2).cdf(z), np.arctan(z / x)]),
        ("I(x / IQR(x)) + stats::ns(z)", [x / stats.iqr(x), (z - z.min()) / np.ptp(z)]),
        ("I(k %in% -1:2) + I(is.na(gaps) | gaps > 9)", [k < 3, np.isnan(gaps) | (gaps > 9)]),
        ("(x + z)^2", [x, z, x * z]),
    ],
)
def test_a_term_gives_its_columns_and_carries_to_new_rows(term, columns):
    data, rows = prepared(f"y ~ {term}"), [17, 4]
    expected = np.column_stack([np.ones(30), *columns])
    np.testing.assert_allclose(data.X, expected, 1e-12, 1e-12)
    data = pickle.loads(pickle.dumps(data))
    np.testing.assert_array_equal(new_rows(data, TABLE.iloc[rows], NO_ARGUMENTS).X, data.X[rows])


@pytest.mark.parametrize("ends", [(x.min(), x.max()), (1.5, 2.5)])
def test_ns_spans_the_natural_cubic_splines_on_the_quantiles(ends):
    knots = np.r_[ends[0], np.quantile(x[(ends[0] <= x) & (x <= ends[1])], [1 / 3, 2 / 3]), ends[1]]
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    ramps = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
    basis = np.column_stack([x**0, x, ramps[:, :2] - ramps[:, 2:]])
    given = ", Boundary.knots = c(1.5, 2.5)" * (ends == (1.5, 2.5))
    data = prepared(f"y ~ splines::ns(x, df = 3{given})")
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, data.X)[0], data.X, atol=1e-10)
    assert data.X.shape[1] == np.linalg.matrix_rank(data.X) == 4
    np.testing.assert_allclose(new_rows(data, TABLE[3:5], NO_ARGUMENTS).X, data.X[3:5])


def test_a_flag_warns_where_r_would_give_it_two_columns():
    for terms in ("0 + flag", "flag:x", "flag + flag:x"):
        with pytest.warns(pmi.ReliabilityWarning, match=r"factor\(flag\)"):
            prepared(f"y ~ {terms}")
    for terms in ("x + flag:x", "0 + soil + flag", "as.numeric(flag):x", "0 + factor(flag)"):
        prepared(f"y ~ {terms}")


def test_coefficients_are_named_as_typed():
    terms = ["I(!flag)", "I(soil %in% c('not in', 'clay'))", "I(age %% 7)", "as.factor(flag)"]
    names = prepared("y ~ " + " + ".join(terms)).coefficients
    assert names[1:] == [*terms[:3], "as.factor(flag)[T.True]"]


def test_the_square_in_a_fit_a_selection_and_a_simulation():
    formula, by_hand = "y ~ age + I(age^2)", TABLE.assign(square=age * age)
    result = fit(formula)
    assert "beta[I(age ^ 2)]" in result.summary().index
    np.testing.assert_allclose(result.summary(), fit("y ~ age + square", by_hand).summary())
    choice = pmi.select("y ~ I((age + 1)^2) + I(k > 1 & !flag)", TABLE, GRAPH, keep="I((age+1)^2)")
    for each in choice.table["formula"]:
        np.testing.assert_array_equal(prepared(each).X[:, 1], (age + 1) ** 2)
    beta = {"Intercept": 0, "age": 0, "I(age^2)": 1}
    drawn = pmi.simulate(formula, TABLE, GRAPH, beta=beta, sigma2=1e-20, tau=1)
    np.testing.assert_allclose(drawn, age * age)


@pytest.mark.parametrize("term", ["age^2", "age**2", "(age)^2", "age*age", "age:age", "log(x)^3"])
def test_a_bare_power_warns(term):
    with pytest.warns(pmi.ReliabilityWarning, match=r"write I\((age|log\(x\))\^2\)"):
        assert prepared(f"y ~ {term}").X.shape[1] == 2


@pytest.mark.parametrize(
    ("left", "values"),
    [
        ("x - z", x - z),
        ("x + z", x + z),
        ("x - 1", x - 1),
        ("-x", -x),
        ("age^2", age * age),
        ("100 * age / people", 100 * age / people),
        ("log(x) - log(age)", np.log(x / age)),
        ("{x * 2}", 2 * x),
        ("x:z", x * z),
        ("x > 2", x > 2),
        ("soil == 'clay'", soil == "clay"),
        ("ifelse(flag, x, NA)", np.where(flag, x, np.nan)),
        ("x - gaps", x - gaps),
        ("gaps > 9", np.where(np.isnan(gaps), np.nan, gaps > 9)),
    ],
)
def test_the_left_side_is_arithmetic(left, values):
    np.testing.assert_allclose(prepared(f"{left} ~ 1").responses, values)


def test_an_arithmetic_left_side_in_a_selection_and_a_simulation():
    choice = pmi.select("y - z ~ x", TABLE, GRAPH)
    expected = pmi.select("gain ~ x", TABLE.assign(gain=y - z), GRAPH)
    np.testing.assert_allclose(choice.fit().summary(), expected.fit().summary())
    truth = {"beta": [1, 2], "sigma2": 1, "tau": 1, "random_seed": 1}
    np.testing.assert_array_equal(
        pmi.simulate("log(after.all - before) ~ x", TABLE, GRAPH, **truth),
        pmi.simulate("y ~ x", TABLE, GRAPH, **truth),
    )


def test_a_dot_stands_for_the_columns_that_the_left_side_does_not_use():
    table = TABLE[["y", "x", "z", "k"]].rename(columns={"x": "x.1"})
    assert prepared("scale(y) - z ~ . - k", table).coefficients == ["Intercept", "x.1"]
    with pytest.warns(pmi.ReliabilityWarning, match="takes out 'K'"):
        prepared("y ~ . - K", table)


def test_offsets_add_up_in_every_function():
    formula, total = "y ~ offset(log(x)) + age + offset(z^2)", np.log(x) + z * z + k
    result, expected = fit(formula, offset="k"), fit("y ~ age", offset=total)
    np.testing.assert_allclose(result.summary(), expected.summary())
    new = TABLE.iloc[[7, 2]].assign(x=1.0)
    np.testing.assert_allclose(result.predict(new), expected.predict(new, offset=new.z**2 + new.k))
    choice = pmi.select(formula, TABLE, GRAPH, offset="k")
    chosen = pmi.select("y ~ age", TABLE, GRAPH, offset=total)
    np.testing.assert_allclose(choice.table["probability"], chosen.table["probability"])
    np.testing.assert_allclose(choice.fit().fitted(), chosen.fit().fitted())
    drawn = pmi.simulate(formula, TABLE, GRAPH, beta=[0, 0], sigma2=1e-20, tau=1, offset="k")
    np.testing.assert_allclose(drawn, total)


def test_cbind_gives_successes_and_trials():
    table = TABLE.assign(s=np.where(np.arange(30) == 3, np.nan, k), f=age - k)
    for left, known in [("cbind(s, f)", table["s"].notna()), ("cbind(s, age - s)", True)]:
        data = prepared(f"{left} ~ x", table, takes_trials=True)
        np.testing.assert_array_equal(data.responses, table["s"])
        np.testing.assert_array_equal(data.table.trials, np.where(known, age, np.nan))
    assert new_rows(data, table[5:7][["x", "age"]], NO_ARGUMENTS).trials.tolist() == [*age[5:7]]
    assert new_rows(data, table[5:6][["x"]], NO_ARGUMENTS | {"trials": 1}).trials == 1
    with pytest.raises(ValueError, match=r"no column 'age'\. Pass trials="):
        new_rows(data, table[["x"]], NO_ARGUMENTS)
    for options in ({}, {"family": "poisson"}, {"family": "binomial", "trials": "age"}):
        with pytest.raises(ValueError, match=r'cbind.*family="binomial"'):
            fit("cbind(s, f) ~ x", table, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ x - offset(z)", "term of its own"),
        ("y ~ offset(gaps)", "'gaps' is missing.* rows 1, 5"),
        ("y ~ offset(log(z))", "offset is missing or not finite"),
        ("y ~ offset(soil)", "'soil' holds text"),
        ("y ~ cut(age, c(30, 50, 90))", r"'cut\(age, c\(30, 50, 90\)\)' is missing"),
        ("y ~ C(k.map({1: 'a', 2: 'b'}))", "is missing.* rows 2, 5"),
        ("y ~ factor(k, levels = c(1, 2))", "is missing.* rows 2, 5"),
        ("y ~ I(log(k - 1.5) > 0)", "tests a value that is missing in the rows 0, 3"),
        ("log(k - 1.5) > 0 ~ x", "tests a value that is missing in the rows 0, 3"),
        ("y ~ ifelse(log(k - 1.5), x, z)", "tests a value that is missing"),
        ("y ~ I(cut(k, c(1, 3)) == '(1,3]')", "tests a value that is missing"),
        ("y ~ cut(k, c(0, 1, 1, 3))", "not all different"),
        ("y ~ ifelse(gaps > 9, 1, 0)", "'gaps' is missing"),
        ("y ~ relevel(soil, 'peat')", "not among the levels 'clay'"),
        ("y ~ as.numeric(factor(age))", "labels or their ranks"),
        ("y ~ I(2 * k %in% c(2, 4))", "brackets"),
        ("y ~ f(k, model = 'iid')", r"INLA.*icar\(area\)"),
        ("y ~ s(x)", r"no function s\(\)"),
        ("y ~ I(2 * age %% 7)", "with brackets"),
        ("y ~ x-2010", "2010 is none"),
        ("y ~ C(soil, sum)", "cannot be evaluated"),
        ("y ~ ifelse(flag, 'a', NA)", "is missing.* rows 1, 3"),
        ("y ~ x / 10", r"inside I\(\)"),
        ("y ~ x + 1 | soil", r"as in \(1 \| g\)"),
        ("y ~ log(x", "brackets"),
        ("y ~ x | z", "one part"),
        ("y ~ x ~ z", "one part"),
        ("y ~ log(X)", "no column 'X'"),
        ("poly(y, 2) ~ x", "one numeric column"),
        ("factor(flag) ~ x", "one numeric column"),
        ("cbind(y) ~ x", "two columns"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        prepared(formula)


def test_a_column_does_not_take_the_place_of_the_intercept():
    for name in ("Intercept", "1"):
        with pytest.raises(ValueError, match=f"both be called '{name}'"):
            prepared(f"y ~ `{name}`", TABLE.assign(**{name: x}))


@pytest.mark.parametrize("term", ["I(x / max(x))", "I(x > x.median())", "np.cumsum(x)", "x.rank()"])
def test_a_term_that_depends_on_other_rows_is_refused_whatever_their_order(term):
    table = TABLE.assign(x=np.sort(x))
    with pytest.raises(ValueError, match="depends on the other rows"):
        new_rows(prepared(f"y ~ {term}", table), table[3:9], NO_ARGUMENTS)


def test_an_offset_that_depends_on_other_rows_is_refused():
    with pytest.raises(ValueError, match="depends on the other rows"):
        new_rows(prepared("y ~ offset(x / max(x))"), TABLE[3:4].assign(x=50.0), NO_ARGUMENTS)


NAMES = [
    *("rate", "rate.men", "rate.men.old", "rate men", "rate_men", "rat", ".x", "2020", "1st"),
    *("décès", unicodedata.normalize("NFD", "âge"), "µg", "आय", "a:b", "a~b", "x^2", "it's"),
    *("log", "I", "C", "offset", "np", "yield", "T", "f0", "x.mean", "pop.size", "_column_0_"),
]
FORMULA = "{0} - {1} ~ {2} * {3} + log({1}) + I({2}^2) + scale({4}):factor({5}) + offset({4} / 9)"


@pytest.mark.slow
@pytest.mark.without_pymc
@settings(max_examples=30)
@given(st.permutations(NAMES), st.booleans())
def test_renaming_columns_changes_no_result(names, quoted):
    table = TABLE[["gaps", "x", "z", "soil", "age", "k"]]
    expected = prepared(FORMULA.format(*table), table)
    unused = dict.fromkeys(names[6:], np.where(flag, np.nan, 1))
    renamed = table.set_axis(names[:6], axis=1).assign(**unused)
    typed = [
        f"`{name}`" if quoted or name == "2020" or set(name) & set(" :~^'") else name
        for name in names
    ]
    formula = unicodedata.normalize("NFC", FORMULA.format(*typed))
    data = prepared(formula, renamed)
    np.testing.assert_array_equal(data.responses, expected.responses)
    for rows in (data.table, new_rows(data, renamed, NO_ARGUMENTS)):
        np.testing.assert_array_equal(rows.X, expected.table.X)
        np.testing.assert_array_equal(rows.offset, expected.table.offset)
    for position in range(2, 6):
        broken = renamed.assign(
            **{names[position]: renamed[names[position]].where(table.index != 7)}
        )
        with pytest.raises(ValueError, match="is missing or not finite in the rows 7"):
            prepared(formula, broken)


@pytest.mark.slow
@pytest.mark.without_pymc
@settings(max_examples=6)
@given(st.permutations(NAMES))
def test_renaming_columns_changes_no_selection(names):
    table, formula = TABLE[["y", "x", "z", "soil"]], "`{}` ~ log(`{}`) + `{}` * `{}`"
    expected = pmi.select(formula.format(*table), table, GRAPH)
    choice = pmi.select(formula.format(*names), table.set_axis(names[:4], axis=1), GRAPH)
    np.testing.assert_array_equal(choice.inclusion, expected.inclusion)
    for ours, theirs in zip(choice.table["formula"], expected.table["formula"], strict=True):
        np.testing.assert_array_equal(
            prepared(ours, table.set_axis(names[:4], axis=1)).X, prepared(theirs, table).X
        )


def test_a_dotted_name_gets_every_check():
    table = TABLE.assign(**{"soil.kind": TABLE["soil"].where(flag), "rate.men": y, "rate": gaps})
    with pytest.raises(ValueError, match=r"'soil\.kind' is missing"):
        fit("y ~ soil.kind", table)
    np.testing.assert_array_equal(fit("rate.men ~ 1", table).summary(), fit("y ~ 1").summary())
    with pytest.raises(ValueError, match=r"'x\.text' holds numbers stored as text"):
        fit("y ~ x.text", table.assign(**{"x.text": x.astype(str)}))
