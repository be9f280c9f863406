"""Arguments that several commands share."""

from typing import Annotated

import typer

ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="The configuration file.")]
Out = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="Where to write. By default, under `out` beside CONFIG."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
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
