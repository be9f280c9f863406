"""What a numeric column's name claims that it measures."""

from leverwise.tables.vocabulary import currencies_named, says, words


def is_rate(name: str) -> bool:
    """A price or a ratio. `Cost per week` is still an amount."""
    found = words(name)
    if "per" in found[:-1] and says(found[found.index("per") + 1], "period"):
        return False
    is_spent = found[-1:] in (("spend",), ("spent",))
    if is_spent and (says(found[0], "medium", "price") or found[0] == "pay"):
        return False  # the medium is named for its pricing: `google_cpc_spend`
    return says(name, "rate", "performance", "price") and not (
        says(name, "price") and says(name, "count")
    )


def is_spend(name: str) -> bool:
    """Money that the business itself spends on purpose."""
    return says(name, "spend") and _could_be_own_money(name)


def is_money(name: str) -> bool:
    """Spend, or money that is given away or set aside: a discount, a budget."""
    offer = says(name, "offer") and not is_yield(name)
    return is_spend(name) or (offer and _could_be_own_money(name))


def is_plain_money(name: str) -> bool:
    """Money that names no lever, as `Amount spent (USD)`."""
    return (is_money(name) or says(name, "amount")) and not subject(name) and not is_rate(name)


def is_medium(name: str) -> bool:
    """A medium, and nothing that it yields."""
    is_other = is_yield(name) or says(name, "worth", "setting")
    return says(name, "medium") and not is_other and _could_be_own_money(name)


def is_yield(name: str) -> bool:
    """What spend buys or brings about."""
    return says(name, "exposure", "revenue", "count", "result") or is_step(name)


def is_outcome(name: str) -> bool:
    """A result of the business's own, and neither a target for it nor a ratio."""
    named = says(name, "target", "revenue", "count")
    other = says(name, "spend", "external", "exposure", "derived")
    other |= says("".join(words(name)[-1:]), "period") and "per" not in words(name)  # order_date
    planned = (
        says(name, "planned") and says(name, "revenue", "count") and words(name)[0] != "target"
    )
    return named and not (is_rate(name) or other or planned)


def is_step(name: str) -> bool:
    """As `new_customers`, `installs` or `awareness`: it comes before the outcome, and lasts."""
    is_new = says(name, "new") and says(name, "buyer", "worker", "account")
    is_other = is_worth(name) or says(
        name, "spend", "offer", "derived", "external", "planned", "each"
    )
    return (is_new or says(name, "step")) and not is_other


def is_worth(name: str) -> bool:
    """A result in money, and no count."""
    return says(name, "revenue", "worth")


def is_wider(name: str) -> bool:
    """As `All conv.`: an ad platform's wider counts hold its own."""
    return bool({"all", "view", "assisted"} & set(words(name)))


def is_unit_value(name: str) -> bool:
    """As `revenue_per_conversion`, `avg_order_value` or `LTV`."""
    each = says(name, "each", "lifetime") or " of a " in f" {' '.join(words(name))} "
    other = says(name, "spend", "exposure", "external", "result") or "pct" in words(name)
    return each and says(name, "worth", "revenue", "lifetime") and not other


def is_measure(name: str) -> bool:
    """Any name that says what it measures."""
    return is_yield(name) or says(name, "worker", "spend", "offer", "rate", "price")


def is_within_platform(name: str) -> bool:
    """A label that a platform gives to its own rows: a campaign, an ad, a link or an id."""
    return says(name, "campaign", "detail", "identifier") and not says(name, "city", "channel")


def is_campaign(name: str) -> bool:
    """As `Campaign name` or `utm_campaign`, and not a campaign's type or status."""
    rest = [word for word in words(name) if not says(word, "campaign", "identifier", "label")]
    return says(name, "campaign") and not rest


def subject(name: str) -> tuple[str, ...]:
    """The words that say whose money it is: `tv` of `tv_spend_eur`."""

    def is_filler(word: str) -> bool:
        compound = says(word[1:], "spend")  # as Funkkosten
        return says(word, "spend", "amount", "filler", "period") and not compound

    return tuple(w for w in words(name) if not (is_filler(w) or currencies_named(w)))


def _could_be_own_money(name: str) -> bool:
    return not (
        is_rate(name)
        or "unit" in words(name)
        or words(name) in (("product", "cost"), ("product", "costs"))
        or says(name, "external", "overhead", "tally", "derived")
    )
