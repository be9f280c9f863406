"""Drift by Evidently, and the champion's live accuracy."""

import html
import re
import traceback
from pathlib import Path
from typing import Any

from leverwise import records
from leverwise.components.events import step
from leverwise.components.job import Job
from leverwise.components.store import Store
from leverwise.errors import explain
from leverwise.evaluation import live
from leverwise.evaluation.drift import Comparison, compare
from leverwise.inputs.features import feature_frame
from leverwise.model_registry.registry import Registry
from leverwise.report.pages import drift_preface, monitor_page
from leverwise.runtime import storage

PROMISE_WEEKS = 26
# Evidently's page needs no network. This makes sure that it asks for none.
POLICY = (
    '<meta http-equiv="Content-Security-Policy" content="default-src data: blob: '
    '\'unsafe-inline\' \'unsafe-eval\'"><link rel="icon" href="data:,"><title>Drift</title>'
)


@step
def drift(job: Job, target: Path, costs_a_plan: bool = False) -> None:
    """Write `drift.html` and `monitor.json` to the folder `target`.

    Where a failure here `costs_a_plan`, it becomes an alert, and the run goes on.
    """
    panel = job.inputs.panel
    published = job.inputs.plans

    def measure() -> None:
        comparison = compare(panel, job.config.monitor.weeks, published)
        distances, page = _evidently(comparison)
        columns = {
            name: {
                "kind": comparison.kinds[name],
                "distance": distance,
                "threshold": comparison.thresholds[name],
                "drifted": distance >= comparison.thresholds[name],
            }
            for name, distance in distances.items()
        }
        since = panel.schema.calendar.shift(panel.week, -PROMISE_WEEKS)
        returns = None
        if published is not None:
            lately = published[published["week"] >= since]
            returns = live.promises(lately, job.inputs.evidence.readouts)
        findings = {
            "drift": {"drifted": any(c["drifted"] for c in columns.values()), "columns": columns},
            "quality": live.quality(panel),
            "returns": returns,
        }
        write(findings, live.alerts(findings, None), page)

    def write(findings: dict[str, Any], alerts: list[str], page: str) -> None:
        content = {"format": records.FORMAT, "week": panel.week, **findings, "alerts": alerts}
        storage.write_json(target / "monitor.json", content)
        (target / "drift.html").write_text(page, encoding="utf-8")

    try:
        job.reusing("drift", target, measure, job.config.monitor.weeks, published)
    except Exception as error:
        if not costs_a_plan:
            raise
        traceback.print_exc()
        alert = f"Drift could not be measured, so the data are unwatched. {explain(error)}"
        nothing = {"drift": {"drifted": False, "columns": {}}, "quality": None, "returns": None}
        write(nothing, [alert], f"<!doctype html>{POLICY}<p>{html.escape(alert)}")


@step
def monitor(job: Job, drift: Path, page: Path) -> dict[str, float]:
    """Adds the champion's accuracy since its training and the ledger. Returns the metrics."""
    registry = Registry(job.config.name, job.project.home)
    panel = job.inputs.panel
    champion = registry.champion()
    accuracy = None
    able = registry.champion_for(panel.schema)
    earned = (Store(job.project.home, job.config.name).present() or {}).get("ledger")
    if able and able.tags["week"] < f"{panel.week:%Y-%m-%d}":
        from leverwise.estimator.model import Estimator
        from leverwise.planning.ledger import ledger

        estimator = registry.load(Estimator, able)
        predictions = estimator.on(feature_frame(panel, job.inputs.plans))
        accuracy = live.live_accuracy(predictions.forecast(), panel, estimator.last_week)
        entries = ledger(predictions, job.inputs.plans, job.config.budget)
        earned = entries and entries.summary()
    figures = storage.read_json(drift / "monitor.json")
    figures |= {"model_version": champion and champion.version, "live": accuracy, "ledger": earned}
    figures["alerts"] = live.alerts(figures, champion.wmape if champion else None)
    files = {
        "drift.html": (drift / "drift.html").read_bytes(),
        "monitor.html": monitor_page(figures),
        "monitor.json": storage.json_bytes(figures),
    }
    storage.write(str(page), files["monitor.html"])
    storage.write_together(storage.under(job.project.out, files))
    scores = {name: accuracy[name] for name in ("wmape", "wbias")} if accuracy else {}
    return {"alerts": len(figures["alerts"]), **scores}


def _evidently(comparison: Comparison) -> tuple[dict[str, float], str]:
    """Each column's distance, and Evidently's page."""
    from evidently import DataDefinition, Dataset, Report
    from evidently.metrics import ValueDrift

    if not comparison.kinds:
        return {}, f"<!doctype html>{POLICY}<p>There are too few rows to measure drift."
    shown = {name: _inert(name) for name in comparison.kinds}
    frames = [frame.rename(columns=shown) for frame in (comparison.current, comparison.reference)]
    categories = list(frames[0].select_dtypes(object))
    for frame in frames:
        frame[categories] = frame[categories].map(_inert, na_action="ignore")
    definition = DataDefinition(
        numerical_columns=[name for name in shown.values() if name not in categories],
        categorical_columns=categories,
    )
    metrics = [
        ValueDrift(
            column=label,
            method="jensenshannon" if label in categories else "wasserstein",
            threshold=comparison.thresholds[name],
        )
        for name, label in shown.items()
    ]
    result = Report([*metrics]).run(*(Dataset.from_pandas(frame, definition) for frame in frames))
    values = {m["config"].get("column"): m["value"] for m in result.dict()["metrics"]}
    page = result.get_html_str(as_iframe=False).replace("<head>", f"<head>{POLICY}", 1)
    page = page.replace("<body>", f"<body>{drift_preface(comparison.thresholds)}", 1)
    return {name: float(values[label]) for name, label in shown.items()}, page


def _inert(text: str) -> str:
    """Evidently puts names into a script, Markdown and Plotly's HTML. Use look-alikes there."""
    return re.sub(r"[<>\[\]]", lambda found: chr(ord(found[0]) + 0xFEE0), text)
