"""Tables and plots of the simulation study, beside the paper's Table 1."""

from collections import defaultdict

import numpy as np
import pandas as pd

from benchmarks.common.report import OUTPUT, Report
from benchmarks.paper.published import TABLE_1, TABLE_1_COLUMNS
from benchmarks.paper.replicates import FACTORS, SETTINGS
from benchmarks.paper.study_store import load

HEADINGS = {"kind": "K", "noise": "σε²", "b": "b"}  # the factors that make a row of Table 1
LABELS = {"true": "True", "aecm": "AECM", "em": "EM", "em_long": "Long EM", "matern": "Matérn"}
ERRORS = {"β0": "intercept_error", "β1": "slope_error", "K": "K_error", "σδ²": "fine_scale_error"}


def summarise(results, methods, average_mspe):
    """One setting's figures, by (quantity, method)."""
    true_kse = np.median(results["true"]["kse"].astype(float), axis=0)
    summary = {}
    for method in methods:
        runs = results[method]
        summary["MSPE", method] = average_mspe(runs["mspe"])
        summary["PIC", method] = np.mean(runs["coverage"])
        if method == "true":
            continue
        for quantity, key in {"rKSE": "kse", "rKSE, β known": "simple_kse"}.items():
            kse = np.median(runs[key].astype(float), axis=0)
            summary[quantity, method] = np.median(kse / true_kse)
        summary["PIC, β known", method] = np.mean(runs["simple_coverage"])
        summary["ms", method] = 1000 * np.mean(runs["seconds"])
        summary["unconverged", method] = 1 - np.mean(runs["converged"])
        for symbol, key in ERRORS.items():
            summary[symbol, method] = np.median(np.abs(runs[key]))
        if method != "em" and "em" in methods:
            summary["KL", method] = np.mean(runs["kl"] < results["em"]["kl"])
    return summary


def comparison_rows(medians, quantities, spec, paper):
    """A row for each row of medians, with the paper's figure in brackets where it has one."""
    columns = [column for quantity in quantities for column in medians if column[0] == quantity]
    rows = []
    for key, ours in medians.iterrows():
        row = dict(zip(map(HEADINGS.get, medians.index.names), key, strict=True))
        for column in columns:
            cell = f"{ours[column]:{spec}}"
            if column in paper:
                theirs = paper.loc[key, column]
                cell += f" ({theirs:{spec}})"
                if abs(ours[column] / theirs - 1) > 0.25:
                    cell += " †"
            quantity, method = column
            row[f"{quantity} {LABELS[method]}"] = cell
        rows.append(row)
    return rows


def stopping_rows(medians, paper):
    """EM's standard errors under each stopping rule, with and without the term for β."""
    rows = []
    for key, ours in medians.iterrows():
        row = dict(zip(HEADINGS.values(), key, strict=True))
        for method in ("em", "em_long"):
            for variant in ("", ", β known"):
                rkse = ours["rKSE" + variant, method]
                pic = ours["PIC" + variant, method]
                row[LABELS[method] + variant] = f"{rkse:.2f} / {pic:.2f}"
        theirs = paper.loc[key]
        rows.append(row | {"the paper": f"{theirs['rKSE', 'em']:.2f} / {theirs['PIC', 'em']:.2f}"})
    return rows


def overview_rows(by_setting, medians, estimators):
    relative_mspe = by_setting["MSPE"].div(by_setting["MSPE", "true"], axis="index")
    return [
        {
            "method": LABELS[method],
            "MSPE / True": f"{relative_mspe[method].median():.2f}",
            "PIC, median setting": f"{by_setting['PIC', method].median():.3f}",
            "PIC, worst row of Table 1": f"{medians['PIC', method].min():.3f}",
            "ms a fit": f"{by_setting['ms', method].mean():.1f}",
            "not converged": f"{by_setting['unconverged', method].mean():.2%}",
        }
        for method in estimators
    ]


def bandwidth_estimates(setting, results, method):
    """Every replicate's estimate of b, with whether Moran's I was significant."""
    significant = results["true"]["moran_pvalue"] < 0.05
    columns = {"estimate": results[method]["b"], "significant": significant}
    return pd.DataFrame(setting._asdict() | columns)


def bandwidth_rows(estimates):
    rows = []
    for (noise, b), group in estimates.groupby(["noise", "b"]):
        row = {"σε²": noise, "b": b, "I significant": f"{group['significant'].mean():.0%}"}
        for heading, significant in {"where it is": True, "where it is not": False}.items():
            estimate = group["estimate"][group["significant"] == significant]
            low, median, high = estimate.quantile([0.25, 0.5, 0.75])
            row[heading] = f"{median:.2f} [{low:.2f}, {high:.2f}]" if len(estimate) else ""
        rows.append(row)
    return rows


def plot_bandwidths(estimates, label, path):
    from matplotlib.figure import Figure

    n_kinds = estimates["kind"].nunique()
    n_noises = estimates["noise"].nunique()
    figure = Figure(figsize=(1 + 3 * n_noises, 1 + 2.4 * n_kinds), layout="constrained")
    axes = figure.subplots(n_kinds, n_noises, sharex=True, sharey=True, squeeze=False)
    styles = {True: (-0.09, "C0", "Moran's I significant"), False: (0.09, "C1", "not significant")}
    legend = {}
    for ax, ((kind, noise), panel) in zip(
        axes.flat, estimates.groupby(["kind", "noise"]), strict=True
    ):
        for (b, significant), group in panel.groupby(["b", "significant"]):
            offset, colour, name = styles[significant]
            drawn = ax.boxplot(
                group["estimate"],
                positions=[b + offset],
                widths=0.15,
                showfliers=False,
                manage_ticks=False,
                patch_artist=True,
                boxprops={"facecolor": colour},
                medianprops={"color": "black"},
            )
            legend[name] = drawn["boxes"][0]
        ax.axline((1, 1), slope=1, color="grey", linestyle=":")
        ax.set(title=f"{kind} K, σε² = {noise}", xticks=FACTORS["b"])
    figure.supxlabel("true b")
    figure.supylabel(f"estimate of b, {label}")
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=150)


def write_report(settings, estimators, n_replicates, average_mspe):
    methods = ["true", *estimators]
    summaries = {}
    mspes = defaultdict(list)
    bandwidths = {method: [] for method in estimators if not method.startswith("em")}
    for setting in settings:
        results = load(setting, n_replicates)
        summaries[setting] = summarise(results, methods, average_mspe)
        for method in methods:
            mspes[setting[: len(HEADINGS)], method].extend(results[method]["mspe"])
        for method, frames in bandwidths.items():
            frames.append(bandwidth_estimates(setting, results, method))
    by_setting = pd.DataFrame.from_dict(summaries, orient="index").rename_axis(list(FACTORS))
    medians = by_setting.groupby(list(HEADINGS)).median()
    for (row, method), pooled in mspes.items():
        medians.loc[row, ("MSPE", method)] = average_mspe(pooled)
    paper = pd.DataFrame(TABLE_1, index=pd.MultiIndex.from_tuples(TABLE_1_COLUMNS)).T

    report = Report("simulation_study")
    size = f"{len(settings)} settings, {n_replicates:,} replicates of each."
    report.add("Overview", overview_rows(by_setting, medians, estimators), size)
    note = "The paper's figures are in brackets; † marks a difference of more than 25%."
    whole_rows = len(settings) == len(medians) * len(SETTINGS) // len(paper)
    for quantity in ("MSPE", "rKSE", "PIC"):
        rows = comparison_rows(medians, [quantity], ".2f", paper if whole_rows else ())
        report.add(f"Table 1: {quantity}", rows, note if whole_rows else "")
    if {"em", "em_long"} <= set(estimators):
        report.add(
            "The stopping rule and the term for β", stopping_rows(medians, paper), "rKSE / PIC"
        )
    by_noise_and_b = by_setting.groupby(["noise", "b"]).median()
    report.add("Median absolute errors", comparison_rows(by_noise_and_b, ERRORS, ".2g", ()))
    if "KL" in by_noise_and_b:
        rows = comparison_rows(by_noise_and_b, ["KL"], ".2f", ())
        report.add("Share of replicates with a lower KL divergence than EM's", rows)
    for method, frames in bandwidths.items():
        estimates = pd.concat(frames)
        title = f"Estimates of b by {LABELS[method]}, split by Moran's I"
        report.add(title, bandwidth_rows(estimates), "Medians, with quartiles in brackets.")
        plot_bandwidths(estimates, LABELS[method], OUTPUT / f"simulation_study_b_{method}.png")
