"""A team that runs a period of six weeks, from the command line."""

import json
import sqlite3
from contextlib import closing

import pandas as pd
import yaml

from leverwise.components.job import Project
from leverwise.components.store import Store
from leverwise.model_registry.registry import Registry
from tests.support import worlds

TABLE = {"url": "sqlite:///plans.db", "table": "budgets"}


class Team:
    """In a copy of the fixture `first_week`. The tables are written by `save`."""

    def __init__(self, folder, **publishing):
        self.world = worlds.small()
        self.folder = folder
        self.config = folder / "leverwise.yaml"
        self.project = Project.at(str(self.config))
        self.store = Store(self.project.home, "leverwise")
        self.registry = Registry("leverwise", self.project.home)
        self.first = self.world.now
        days = pd.date_range(self.world.weeks[self.first], periods=42).strftime("%Y-%m-%d")
        self.weeks = [*days[::7]]
        self.total = round(6 * float(self.world.spend[:, self.first - 1].sum()), -2)
        self.budget = {"start": days[0], "end": days[-1], "total": self.total}
        self.budget |= {"reference_weeks": 1, "max_change": 0.4}
        self.publishing = TABLE | publishing
        self.missing = set()  # weeks that the table lacks

    def save(self):
        worlds.write(self.world, self.folder, budget=self.budget, publishing=self.publishing)
        if self.missing:
            markets = self.world.markets()
            markets = markets[~markets["week"].isin(self.missing)]
            markets.to_csv(self.folder / "markets.csv", index=False)

    def live(self):
        """Spend the coming week's budgets as they stand in `out`."""
        plan = self.plan()
        week = plan[plan["week"] == self.weeks[self.world.now - self.first]]
        spend = week.pivot(index="city", columns="lever", values="budget")
        self.world.live_week(spend.loc[self.world.cities, self.world.levers].to_numpy())
        self.save()

    def spent(self):
        """In the period so far, by lever."""
        spend = self.world.spend[:, self.first : self.world.now]
        return pd.Series(spend.sum(axis=(0, 1)), self.world.levers)

    def do(self, command, *options):
        return worlds.invoke(command, self.config, *options)

    def run(self, before_publishing=lambda: None):
        return worlds.weekly(self.config, before_publishing)

    def propose(self, *options, **scenario):
        (file := self.folder / "The cut.yaml").write_text(yaml.safe_dump(scenario))
        return self.do("propose", "--scenario", file, *options)

    def plan(self, folder="out"):
        return worlds.read_csv(self.folder / folder / "plan.csv")

    def summary(self, folder="out"):
        return json.loads((self.folder / folder / "summary.json").read_text())

    def table(self):
        with closing(sqlite3.connect(self.folder / "plans.db")) as database:
            return pd.read_sql_query("select * from budgets", database)

    def decisions(self):
        return json.loads(self.do("decisions", "--json"))["decisions"]
