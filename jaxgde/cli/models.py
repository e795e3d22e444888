"""The commands `fit`, `predict` and `forecast`."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxgde.cli.console import note, start_jax
from jaxgde.cli.flags import naming_flags, with_flags

if TYPE_CHECKING:
    from jaxgde.data import Table
    from jaxgde.fuzzy import Forecast
    from jaxgde.fuzzy.limits import Limits
    from jaxgde.fuzzy.regressor import FuzzyRegressor

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OUTPUT = click.Path(dir_okay=False, path_type=Path)
Command = Callable[..., None]
_CLEARLY = 0.95


def _interval(words: str) -> Callable[[Command], Command]:
    share = click.FloatRange(0, 1, min_open=True, max_open=True)
    return click.option("--interval", type=share, is_flag=False, flag_value=0.9, help=words)


def _reads_table(command: Command) -> Command:
    """Add the reader's flags, and hand the command a `table` in place of its `file`."""

    @click.option("--sep", help="The separator: a character, tab or space.")
    @click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
    @click.option("--encoding", help="The code page, such as cp1250.")
    @click.option("--header", type=click.IntRange(0), help="The header's line; 0 for none.")
    @click.option("--sheet", help="The sheet of an xlsx file.")
    @click.option("--missing", multiple=True, help="A word that stands for a missing value.")
    @functools.wraps(command)
    @naming_flags()
    def wrapper(file: Path, **options: Any) -> None:
        from jaxgde.data.reader import read_table

        out = options["out"]
        sources = [path.resolve() for path in (file, options.get("model_file")) if path]
        if out is not None and (out.resolve() in sources or not out.parent.is_dir()):
            raise ValueError(
                f"--out {out}: name a file that is not an input, in a folder that exists."
            )
        flags = {
            name: options.pop(name)
            for name in ("sep", "decimal", "encoding", "header", "sheet", "missing")
        }
        table = read_table(file, **flags)
        note(f"Read {len(table.frame)} rows and {table.frame.shape[1]} columns from {file}.")
        _notes(table.notes)
        start_jax()
        command(table=table, **options)

    return wrapper


def _fits_model(command: Command) -> Command:
    """Add the flags of training, and hand the command an `estimator`, and whether it was `asked_for`."""

    @click.option("--model", type=click.Choice(["flfs", "ts"]), help="[default: flfs]")
    @click.option("--rules", help="The number of rules, auto, or many.  [default: auto]")
    @click.option("--method", help="The training method.  [default: hybrid, or gde for ts]")
    @click.option("--generations", type=click.IntRange(0), help="In place of the method's default.")
    @click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
    @click.option(
        "--validation",
        type=click.FloatRange(0, 0.9, min_open=True),
        help="The share of rows held out.  [default: 0.2; for forecast, up to 0.5]",
    )
    @click.option(
        "--limits",
        metavar="LOW,HIGH",
        help="Keep predictions within these, such as 0,100 or 0, or lift them with none.  "
        "[default: 0 if the data is never negative, and 1 if it never leaves 0 to 1]",
    )
    @click.option("--exact", is_flag=True, help="Print the rules' equations after their summary.")
    @click.option(
        "--plots", type=click.Path(file_okay=False, path_type=Path), help="A folder for figures."
    )
    @functools.wraps(command)
    def wrapper(model: str | None, seed: int, limits: str | None, **options: Any) -> None:
        from jaxgde.fuzzy import FLFSRegressor, TSRegressor

        given = {
            name: value
            for name in ("rules", "method", "generations")
            if (value := options.pop(name)) is not None
        }
        if given.get("rules", "").isdecimal():
            given["rules"] = int(given["rules"])
        if options["exact"] and given.get("rules") == "many":
            raise ValueError("--exact cannot list --rules many. Leave one of them out.")
        kind = TSRegressor if model == "ts" else FLFSRegressor
        estimator = kind(random_state=seed, limits=_limits(limits), **given)
        if options["plots"] is not None:
            options["plots"].mkdir(parents=True, exist_ok=True)
        command(estimator=estimator, asked_for=bool(model or given), **options)

    return wrapper


def _limits(text: str | None) -> "Limits":
    if text is None or text.lower() in ("auto", "none"):
        return None if text and text.lower() == "none" else "auto"
    with contextlib.suppress(ValueError):
        low, high = (float(each) if each.strip() else None for each in text.split(","))
        if low is None or high is None or low < high:
            return low, high
    raise ValueError(
        f"--limits {text}: give none, or LOW,HIGH such as 0,100. Either may be left out, as in 0,"
    )


def _rules(model: "FuzzyRegressor", exact: bool) -> str:
    return model.describe() + (f"\n\n{model.describe(exact=True)}" if exact else "")


def _draw(model: "FuzzyRegressor", folder: Path | None, x: Any, y: Any) -> None:
    if folder is not None:
        model.plot_effects().savefig(folder / "effects.png", dpi=130)
        model.plot_fit(x, y).savefig(folder / "fit.png", dpi=130)
        if model.get_params()["rules"] != "many":
            model.plot_memberships().savefig(folder / "memberships.png", dpi=130)


@click.command()
@click.argument("file", type=_FILE)
@click.option(
    "--target", multiple=True, help="The column to predict, by name or number.  [default: the last]"
)
@click.option("--features", help="The input columns, separated by commas.  [default: all usable]")
@click.option("--out", type=_OUTPUT, help="Where to save the model, as JSON.")
@_reads_table
@_fits_model
def fit(
    table: "Table",
    estimator: "FuzzyRegressor",
    asked_for: bool,
    target: tuple[str, ...],
    features: str | None,
    validation: float | None,
    exact: bool,
    plots: Path | None,
    out: Path | None,
) -> None:
    """Fit a fuzzy model to a table, and print its rules and its error."""
    from jaxgde.data.design import Design
    from jaxgde.data.layout import line_list
    from jaxgde.fuzzy.validation import fit_validated

    design, x, y, notes = Design.learn(table, target, features.split(",") if features else None)
    if len(lacking := x.index[x.isna().any(axis=1)]):
        notes.append(f"An input is missing on {line_list(list(lacking))}. Those rows are used.")
    _notes(notes)
    y = y.iloc[:, 0] if y.shape[1] == 1 else y
    done = fit_validated(estimator, x, y, validation or 0.2, chronological=False)
    done.model.metadata_["design"] = vars(design)
    if out is not None:
        done.model.save(out)
        note(f"Saved the model to {out}.")
    click.echo(_rules(done.model, exact))
    click.echo(
        f"Validation RMSE on {done.held} held-out rows: {done.rmse:.5g} "
        f"(linear regression: {done.linear_rmse:.5g})"
    )
    if estimator.get_params()["rules"] != "many" and done.boosting_rmse < _CLEARLY * done.rmse:
        click.echo(
            f"Boosting has {done.boosting_rmse:.5g}, so --rules many should be clearly better."
        )
    _draw(done.model, plots, x, y)


@click.command()
@click.argument("model_file", metavar="MODEL", type=_FILE)
@click.argument("file", type=_FILE)
@click.option("--out", type=_OUTPUT, help="The CSV file to write.  [default: standard output]")
@_interval("Add lower and upper: an interval that covers this share, or 0.9.")
@_reads_table
def predict(model_file: Path, table: Any, interval: float | None, out: Path | None) -> None:
    """Predict for each row of a table. Columns are matched by name."""
    import numpy as np
    import pandas as pd

    from jaxgde.data.design import Design
    from jaxgde.data.layout import line_list
    from jaxgde.fuzzy import MissingInputWarning, load
    from jaxgde.output import files

    model = load(model_file)
    unnamed = [f"column{k + 1}" for k in range(model.n_features_in_)]
    names = list(getattr(model, "feature_names_in_", unnamed))
    given = model.metadata_.get("design", {"inputs": dict.fromkeys(names), "columns": names})
    with files.reading(model_file):
        outline: files.Outline = {"inputs": {"*": ([str], None)}, "columns": [str]}
        files.check_outline(given, outline, "metadata.design")
        design = Design(**given)
        if sum(len(each) - 1 if each else 1 for each in design.inputs.values()) != len(names):
            raise ValueError("metadata.design does not have the model's inputs")
    if not table.named:
        note("Note: Without a header, columns are matched by their position.")
    x = design.apply(table)
    complete = x.notna().all(axis=1)
    answered = complete | (model._imputer is not None)
    if not complete.all():
        outcome = (
            "Their predictions are means over values that fit the rest of the row, with wider intervals."
            if answered.all()
            else "This model was saved by an earlier release. Fit it again to predict such rows."
        )
        note(
            f"Note: On {line_list(list(x.index[~complete]))}, an input is missing, or is text that "
            f"the model has not seen. {outcome}"
        )
    rows = x.where(answered, 0, axis=0).set_axis(names, axis=1)
    rows = rows if hasattr(model, "feature_names_in_") else rows.to_numpy()
    with warnings.catch_warnings(action="ignore", category=MissingInputWarning):
        found = {"prediction": model.predict(rows)}
        if interval is not None:
            found["lower"], found["upper"] = model.predict_interval(rows, interval)
    suffixes = (
        [f"_{name}" for name in model.target_names_] if len(model.target_names_) > 1 else [""]
    )
    values = np.column_stack(list(found.values()))
    columns = [kind + suffix for kind in found for suffix in suffixes]
    result = pd.DataFrame(values, x.index, columns).where(answered, axis=0)
    result.insert(0, "row", range(1, len(x) + 1))
    _write(result, out)


@click.command()
@click.argument("file", type=_FILE)
@click.option("--column", "--target", help="The series, by name or number.  [default: the last]")
@click.option(
    "--date", multiple=True, help="The column of the time; repeat it for several.  [default: found]"
)
@click.option(
    "--date-format", help="How they write it, such as '%d/%m/%Y' or '%Y %m'.  [default: found]"
)
@click.option(
    "--freq", help="The step, such as D, B, 2W or M; none takes the rows as even.  [default: found]"
)
@click.option("--skip-undated", is_flag=True, help="Leave out rows whose time cannot be read.")
@click.option("--by", multiple=True, help="A column that tells series apart; each gets a forecast.")
@click.option("--newest-first", is_flag=True, help="For a file with no dates: it runs backwards.")
@click.option("--flatten", is_flag=True, help="Read all cells, line by line, as one series.")
@click.option("--lags", help="The past steps to use, such as 1,2,12.  [default: chosen]")
@click.option("--season", type=click.IntRange(1), help="Its steps; 1 for none.  [default: found]")
@_interval("The share that lower and upper should cover.  [default: 0.9]")
@click.option("--steps", type=click.IntRange(1, 100_000), default=12, show_default=True)
@click.option("--out", type=_OUTPUT, help="The CSV file to write.  [default: standard output]")
@_reads_table
@_fits_model
def forecast(
    table: "Table",
    estimator: "FuzzyRegressor",
    asked_for: bool,
    column: str | None,
    date: tuple[str, ...],
    date_format: str | None,
    freq: str | None,
    skip_undated: bool,
    by: tuple[str, ...],
    newest_first: bool,
    flatten: bool,
    lags: str | None,
    season: int | None,
    interval: float | None,
    steps: int,
    validation: float | None,
    exact: bool,
    plots: Path | None,
    out: Path | None,
) -> None:
    """Learn a series from its past values, and continue it."""
    import pandas as pd

    from jaxgde import fuzzy
    from jaxgde.data.axis import Wanted
    from jaxgde.data.timeline import all_series
    from jaxgde.output.text import slug

    if lags is not None and not all(lag.strip().isdecimal() for lag in lags.split(",")):
        raise ValueError(f"--lags {lags}: give whole numbers separated by commas, such as 1,2,12.")
    delays = sorted({int(lag) for lag in lags.split(",")}) if lags else None
    notes, keys = list[str](), [table.find(name, "--by") for name in by]
    wanted = Wanted(column, flatten, date, by, newest_first, date_format, freq, skip_undated)
    every = all_series(table, wanted, notes)
    _notes(notes)
    frames, failed = [], []
    for number, (key, values) in enumerate(every.items(), 1):
        title = ", ".join(f"{name} {value}" for name, value in zip(keys, key, strict=True))
        try:
            done = fuzzy.forecast(
                values,
                steps,
                season=season,
                lags=delays,
                level=interval or 0.9,
                model=estimator if asked_for else None,
                validation=validation,
                limits=estimator.limits,
                seed=estimator.random_state,
                freq=freq,
            )
        except ValueError as error:
            if not keys:
                raise
            failed.append(f"{title}: {error}")
            continue
        note(
            f"\n{title}:\n" * bool(keys)
            + "".join(f"Note: {n}\n" for n in done.notes)
            + done.describe()
        )
        if done.model is not None:
            note(f"\n{_rules(done.model, exact)}")
        labels = pd.DataFrame(
            [key] * steps, columns=[f"{k}_" if k in done.frame else k for k in keys]
        )
        frames.append(pd.concat([labels, done.frame], axis=1))
        if plots is not None:
            _draw_forecast(
                done, plots / f"{number}-{slug(' '.join(key))}" if keys else plots, delays
            )
    if frames:
        _write(pd.concat(frames), out)
    if failed:
        raise ValueError(
            f"{len(failed)} of {len(every)} series got no forecast.\n" + "\n".join(failed)
        )


def _draw_forecast(done: "Forecast", folder: Path, lags: list[int] | None) -> None:
    from jaxgde.fuzzy.validation import lag_table

    folder.mkdir(exist_ok=True)
    done.plot().savefig(folder / "forecast.png", dpi=130)
    if done.model is not None and lags:
        _draw(done.model, folder, *lag_table(done.series, lags))


def _notes(notes: list[str]) -> None:
    for message in notes:
        note(f"Note: {with_flags(message)}")


def _write(frame: Any, out: Path | None) -> None:
    from jaxgde.output import files, text

    if out is None:
        click.echo(text.to_csv(frame), nl=False)
    else:
        files.write_atomic(out, text.to_csv(frame))


COMMANDS = [fit, predict, forecast]
