"""Stored format 1 had the views `recent` and `context`, whose fields are numbered.

When such a store is first opened, they are taken into the catalog with all their rows.
"""

from typing import Any

from feast.types import String

from leverwise.feature_repo.catalog import Catalog, Feature, View
from leverwise.runtime import storage

VIEWS = ("recent", "context")


def adopt(feast: Any, shared: str, folder: str) -> Catalog:
    """What the registry has of that format. Its sources are copied from `shared` into `folder`."""
    views = {}
    for view in feast.list_feature_views():
        if view.name in VIEWS and storage.exists(source := f"{shared}/{view.name}.parquet"):
            features = [
                Feature(field.name, field.name, field.dtype == String, field.description)
                for field in view.features
            ]
            views[view.name] = View(view.name, view.name, features, view.ttl.days, view.description)
            storage.write(f"{folder}/data/{view.name}.parquet", storage.read(source))
    services = {}
    for service in sorted(feast.list_feature_services(), key=lambda s: s.last_updated_timestamp):
        parts = {p.name: [f.name for f in p.features] for p in service.feature_view_projections}
        # One whose fields a later change of levers overwrote was lost then.
        if all(v in views and {*fields} <= {*views[v].columns} for v, fields in parts.items()):
            services[service.name] = parts
    return Catalog(views, services)
