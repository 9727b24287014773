"""pmi.ep against long runs of nutpie, on the blocks of benchmarks/blocks.py.

Usage: python -m benchmarks.studies.ep_blocks [--sample] [name ...]

The chains' quantiles are kept in ep_blocks.csv, which the tests read too. --sample draws them anew.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_icar as pmi
from benchmarks.blocks import BLOCKS
from benchmarks.studies.ep_accuracy import excess, quietly, with_errors

TABLE = Path(__file__).with_suffix(".csv")
DRAWS = 10_000
ENDS = ["lower", "estimate", "upper"]
ERRORS = [f"{name}_error" for name in ENDS]


def columns(idata: Any, model: pm.Model) -> pd.DataFrame:
    """Of every continuous variable and deterministic, by name and element."""
    names = [each.name for each in model.unobserved_RVs if each.dtype.startswith("float")]
    draws = (idata.posterior[name].to_numpy() for name in names)
    tables = [pd.DataFrame(each.reshape(each.shape[0] * each.shape[1], -1)) for each in draws]
    return pd.concat(tables, axis=1, keys=names, names=["variable", "element"])


def by_nuts(name: str) -> pd.DataFrame:
    import arviz as az

    model = BLOCKS[name]()
    # The missing counts are discrete, and nothing else depends on them.
    if "y_unobserved" in model.named_vars:
        model.free_RVs.remove(missing := model["y_unobserved"])
        model.deterministics.remove(model["y"])
        del model.values_to_rvs[model.rvs_to_values.pop(missing)], model.rvs_to_transforms[missing]
    options = {"nuts_sampler": "nutpie", "target_accept": 0.95, "progressbar": False}
    idata = pm.sample(DRAWS, tune=2000, chains=4, random_seed=1, model=model, **options)
    draws = columns(idata, model)
    ess = min(float(az.ess(draws[each].to_numpy().reshape(4, -1))) for each in draws)
    diverged = int(idata.sample_stats["diverging"].sum())
    print(f"{name}: least ESS {ess:.0f}, {diverged} divergences", flush=True)
    return pd.DataFrame(np.vstack(with_errors(draws.to_numpy())).T, draws.columns, ENDS + ERRORS)


def stored() -> pd.DataFrame:
    return pd.read_csv(TABLE, index_col=[0, 1, 2])


def errors(name: str, draws: int) -> tuple[pd.Series, pd.Series, list[str]]:
    """Of the summary, and of the draws: in widths, beyond twice the Monte Carlo errors of both."""
    model, chain = BLOCKS[name](), stored().loc[name]
    result, warned = quietly(partial(pmi.ep, model, draws=draws, random_seed=1, progressbar=False))
    drawn = columns(result.idata, model)
    chain = chain.loc[drawn.columns]
    reference = np.array([chain[ENDS].T, chain[ERRORS].T])
    quantiles, own_errors = with_errors(drawn.to_numpy())
    of_draws = excess(quantiles, (reference[0], np.hypot(reference[1], own_errors)))
    summary = result.summary()
    variables = list(dict.fromkeys(label.partition("[")[0] for label in summary.index))
    places = np.concatenate([np.flatnonzero(chain.index.isin([x], "variable")) for x in variables])
    of_summary = excess(summary[ENDS].T.to_numpy(), reference[..., places])
    return pd.Series(of_summary, summary.index), pd.Series(of_draws, chain.index), warned


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true")
    parser.add_argument("names", nargs="*", default=list(BLOCKS))
    arguments = parser.parse_args()
    for name in arguments.names * arguments.sample:
        new = pd.concat({name: by_nuts(name)}, names=["block"])
        kept = [stored().drop(name, level=0, errors="ignore")] if TABLE.exists() else []
        pd.concat([*kept, new]).to_csv(TABLE, float_format="%.4g")
    print("| Block | Summary | Draws: 90%, worst | Warns |")
    for name in arguments.names:
        of_summary, of_draws, warned = errors(name, DRAWS)
        print(
            f"| {name} | {of_summary.max():.3f} (`{of_summary.idxmax()}`) | "
            f"{of_draws.quantile(0.9):.3f}, {of_draws.max():.3f} (`{of_draws.idxmax()[0]}`) | "
            f"{'yes' if warned else 'no'} |",
            flush=True,
        )
