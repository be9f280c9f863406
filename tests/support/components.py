"""Small components, which a task that starts afresh can import."""

from kfp import dsl

component = dsl.component(base_image="python", install_kfp_package=False)


@component
def meet(folder: str, own: str, other: str) -> str:
    import time
    from pathlib import Path

    Path(folder, own).touch()
    for _ in range(6000):
        if Path(folder, other).exists():
            return own
        time.sleep(0.01)
    Path(folder, "gave up").touch()
    raise TimeoutError


@component
def join(folder: str, one: str, other: str) -> None:
    from pathlib import Path

    Path(folder, "joined").write_text(one + other)


@component
def describe(text: str, count: int, file: dsl.Output[dsl.Dataset]) -> None:
    import os
    from pathlib import Path

    Path(file.path).write_text(f"{len(text)} {count!r} {Path.cwd()} {os.environ['A']}")


@component
def show(folder: str, file: dsl.Input[dsl.Dataset]) -> None:
    import shutil

    shutil.copyfile(file.path, f"{folder}/shown")


@component
def execute(code: str) -> None:
    exec(code)
