"""Arguments that several commands share."""

from typing import Annotated

import typer

from leverwise.cli.terminal import remember_config

ConfigFile = Annotated[
    str, typer.Argument(metavar="CONFIG", help="The configuration file.", callback=remember_config)
]
Out = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="Where to write. By default, under `out` beside CONFIG."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Reason = Annotated[str | None, typer.Option(metavar="TEXT", help="Why. It is recorded.")]
By = Annotated[
    str | None, typer.Option(metavar="NAME", help="Who decides. By default, the system's user.")
]
Host = Annotated[
    str | None, typer.Option(metavar="URL", help="Kubeflow Pipelines' API, to run on its cluster.")
]
Image = Annotated[
    str, typer.Option(metavar="NAME", envvar="LEVERWISE_IMAGE", help="The image for every step.")
]
Namespace = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", envvar="LEVERWISE_NAMESPACE", help="Your namespace, on multi-user Kubeflow."
    ),
]
DEFAULT_IMAGE = "leverwise:latest"
