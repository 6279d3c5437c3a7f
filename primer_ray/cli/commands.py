"""The `primer` command. It parses arguments, and imports each step only when that step is asked for."""

import json
import signal
import sys
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from primer_ray.cli import console
from primer_ray.config import Config, Source, load_config
from primer_ray.config.loading import explain
from primer_ray.errors import InputError, RunError, plain_disk_errors

app = typer.Typer(
    help="Ensembles of rain fields from reanalysis, satellite and gauges. Start with `primer demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigPath = Annotated[str, typer.Argument(metavar="CONFIG", envvar="PRIMER_CONFIG", help="the YAML file")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="change a key; repeatable")
]
Quick = Annotated[bool, typer.Option("--quick", help="without the diffusion prior: sets model.diffusion to false")]
Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="files, globs or URLs")]
_DEFAULT = "primer.yaml"
_INTERRUPTED = 128 + signal.SIGINT  # the exit status after Ctrl-C, by the shell's convention


def _loaded(config: str, overrides: list[str] | None, quick: bool) -> Config:
    return load_config(config, [*(overrides or ()), *(["model.diffusion=false"] if quick else [])])


@app.command()
def demo(output: Annotated[str, typer.Option(metavar="DIR")] = "primer-demo", overrides: Overrides = None) -> None:
    """Simulate a small region, write it as ordinary files with a config, and run that."""
    from primer_ray.simulation import simulate

    with plain_disk_errors(output):
        config = simulate(output)
    print(f"Simulated a region. Its config is {config}")
    run(config, overrides)


@app.command()
def init(files: Files, output: Annotated[str, typer.Option(metavar="CONFIG")] = _DEFAULT) -> None:
    """Write a commented config for these files."""
    from primer_ray.prepare.starter import starter_config
    from primer_ray.store import storage

    if storage.exists(output):
        raise InputError(f"{output} exists, and is left as it is. Name another file with --output.")
    with plain_disk_errors(output):
        storage.write_bytes(output, starter_config(files, output).encode())
    print(f"Wrote {output}. Read it, then: primer run {output}")


def _source_flag(key: str) -> Parameter:
    spellings = dict.fromkeys([f"--{key.replace('_', '-')}", f"--{key}"])
    kind = list[str] | None if key == "missing" else str | None
    option = typer.Option(*spellings, help=Source.model_fields[key].description)
    return Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option])


def _with_source_flags(command: Any) -> Any:
    """Give a command that takes `**keys` a flag for each key of a source."""
    flags = [_source_flag(key) for key in Source.model_fields if key != "path"]
    command.__signature__ = Signature([*list(signature(command).parameters.values())[:-1], *flags])
    command.__annotations__ |= {flag.name: flag.annotation for flag in flags}
    return command


@app.command()
@_with_source_flags
def inspect(files: Files, as_json: Annotated[bool, typer.Option("--json")] = False, **keys: Any) -> None:
    """Say how a file will be read."""
    from primer_ray.config.loading import parse_value
    from primer_ray.readers.inspection import inspect

    stated = {key: parse_value(text, f"--{key}") if key == "min_gauges" else text for key, text in keys.items() if text}
    try:
        source = Source.model_validate({"path": files, **stated})
    except ValidationError as error:
        raise InputError(f"--{explain(error)}") from error
    found = inspect(source)
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        console.show_fields(found)


@app.command()
def prepare(config: ConfigPath = _DEFAULT, overrides: Overrides = None) -> None:
    """Read, check and align all sources."""
    from primer_ray import pipeline

    pipeline.prepare(load_config(config, overrides or ()))


@app.command()
def train(
    stage: Annotated[int, typer.Option(min=1, max=2, help="1: the grids; 2: the gauges too")],
    config: ConfigPath = _DEFAULT,
    overrides: Overrides = None,
    quick: Quick = False,
) -> None:
    """Train one stage, resuming from the last checkpoint."""
    from primer_ray import pipeline

    settings = _loaded(config, overrides, quick)
    pipeline.train(settings, stage)
    print(f"Stage {stage} is trained: {settings.output}/model")


@app.command()
def generate(
    config: ConfigPath = _DEFAULT,
    ensemble: Annotated[str | None, typer.Option(metavar="NAME", help="this one alone")] = None,
    overrides: Overrides = None,
    quick: Quick = False,
) -> None:
    """Write ensembles, resuming."""
    from primer_ray import pipeline

    settings = _loaded(config, overrides, quick)
    pipeline.generate(settings, ensemble)
    print(f"Ensembles: {settings.output}/ensembles")


@app.command()
def verify(config: ConfigPath = _DEFAULT, overrides: Overrides = None, quick: Quick = False) -> None:
    """Write scores, figures and the report."""
    from primer_ray import pipeline

    settings = _loaded(config, overrides, quick)
    console.show_scores(pipeline.verify(settings), settings.output)


@app.command()
def run(
    config: ConfigPath = _DEFAULT,
    overrides: Overrides = None,
    quick: Quick = False,
    retrain: Annotated[bool, typer.Option("--retrain", help="train again, on all that the inputs now hold")] = False,
) -> None:
    """Prepare, train, generate and verify, skipping what is up to date."""
    from primer_ray import pipeline

    settings = _loaded(config, overrides, quick)
    console.show_scores(pipeline.run(settings, retrain), settings.output)


@app.command()
def serve(
    config: ConfigPath = _DEFAULT,
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    overrides: Overrides = None,
) -> None:
    """Serve the trained model over HTTP."""
    settings = load_config(config, overrides or ())
    from primer_ray.distributed.serve import serve

    serve(settings, host, port)


def _stop_as_on_ctrl_c(number: int, frame: object) -> None:
    signal.signal(number, lambda *_: None)  # a scheduler may send it again, while the run is tidying up
    raise KeyboardInterrupt


def main(*command: str) -> None:
    """Run `primer`, with `command` put before the program's arguments.

    The exit status is 0 when done, 2 for bad input, 130 when stopped by Ctrl-C or SIGTERM, and 1 otherwise.
    """
    console.show_logs()
    signal.signal(signal.SIGTERM, _stop_as_on_ctrl_c)
    try:
        app([*command, *sys.argv[1:]], prog_name="primer")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            print("Stopped. Finished work is kept, and the same command goes on from there.", file=sys.stderr)
        raise
