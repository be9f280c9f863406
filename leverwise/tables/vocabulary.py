"""What the words in a column's name suggest, in English and several other languages.

A name is only ever a hint: whatever acts on one also looks at the values.
"""

import re
import unicodedata
from functools import cache

from leverwise.tables import locales

# Codes of currencies that a header more likely uses as words.
_ALSO_WORDS = {"ARS", "COP", "CRC", "MAD", "PEN", "PHP", "RON", "RUB", "SAR", "TRY"}
# Each pattern must match a whole word. `.*` lets it into German and Dutch compounds.
_WORDS = {
    "period": """weeks? weekly wk kw date dt day daily month monthly period prd qtr quarter time
        dayof.* weekof.* weekday dow
        .*woche datum tag monat semaine jour mois semana fecha dia mes data settimana giorno
        mese maand dag vecka uge tydzien tarih hafta viikko uke 날짜 주차
        .*(週|日付|日期|неделя|дата).*""",
    "end": "end ends ending ended ende fin",
    "year": "year yr fy jahr annee ano anno jaar ar rok",
    "city": """city cities markets? geos? geography stores? shop regions? dma zone area location
        zip(code)? post(al|code)
        country state province territory county metro branch site district .*stadt .*land
        filiale markt gebiet standort ville pays magasin marche ciudad pais tienda mercado
        provincia cidade regiao estado loja citta regione negozio stad regio miasto outlet depot
        agence comunidad wojewodztwo sehir kaupunki prefecture 지역 都道府県
        .*(地域|都市|城市|地区|город|регион).*""",
    "channel": """channels? levers? platform source medium media network publisher partner
        tactic vendor vehicle lineitem program(me)? initiative .*kanal plattform canal canale
        kanaal plateforme plataforma medio levier .*(媒体|渠道|канал).*""",
    "campaign": "campaigns? kampagne campagne campana campanha campagna",
    "detail": """device devices adset ad ads group creative keyword placement audience age
        gender product sku segment gerat appareil dispositivo hour stunde heure hora""",
    "medium": """tv ctv television radio print press newspapers? magazines? ooh outdoor
        billboards? search sem ppc social display video audio podcasts? facebook fb meta
        instagram google bing youtube tiktok snap(chat)? pinterest linkedin twitter reddit
        amazon affiliates? influencers? programmatic retargeting banners? cinema ads adwords
        email sms mail flyers? leaflets? sponsor(ship|ing)?s? plakat dooh olv bvod ott pmax
        shopping criteo outbrain taboola spotify twitch yandex naver baidu dv360 sea
        catalog(ue)?s? inserts? suche presse prensa affichage""",
    "spend": r"""spends? spent spending costs? invest(ment)?s? expenses? expenditures? .*kosten
        .*ausgaben .*aufwand depenses? couts? investissements? gastos? gastado costes? costos?
        inversion custos? investimentos? spesa spese speso costi uitgaven kostnad(er)? koszty?
        wydatki ausgegebener adspend spnd depense investido investiert
        harcama.* .*kostnad.* .*kulut naklady .*(광고비|비용|費用|広告費).*
        .*(花费|费用|расход|затраты).*""",
    "offer": """.*budgets? discounts? incentives? promos? promotions? bonus(es)? coupons?
        rewards? subsid(y|ies) guarantees? vouchers? rebates? cashback campaigns? rabatte?
        remises? descuentos? presupuesto marketing advertising .*werbung publicidad publicite
        fees? commissions? payouts? topups? sampling referrals? quests?""",
    "amount": "amount amt paid betrag montant importe importo monto valor bedrag",
    "filler": """total out media ad ads marketing advertising net gross in local actual budget
        planned""",
    "whole": "total totals all overall sum gesamt.* summe totale totaal",
    "tally": "count num n nb number days flag active redeemed redemptions anzahl",
    "overhead": """goods cogs shipping delivery labou?r fulfil+ment payroll rent living fuel
        staff wages? salar(y|ies) energy utilities operating opex fixed logistics packaging
        ingredients? costofsales (personal|waren|versand|miet|betriebs|energie)kosten""",
    "derived": """cum cumul(ative|ated)? cumsum kumuliert [ymq]td rolling
        lag(ged)? adstock(ed)? decayed smoothed log ly py lastyear yoy wow prev previous prior""",
    "planned": "planned plan budget(ed)? target goal forecast(ed)? fcst projected soll ziel",
    "worker": "drivers riders couriers dashers",
    "buyer": "customers? consumers? guests? users? members? shoppers? players? cardholders?",
    "currency": "currency currencies ccy curr wahrung devise moneda moeda valuta waluta 通貨 货币",
    "exchange": "fx exchange exchangerate wechselkurs",
    "exposure": """impressions? impr imps? clicks? reach views? grps? trps? frequency opens
        sends engagements? spots likes plays swipes taps interactions? interaktionen shares comments
        followers queries searches mentions wyswietlenia klikniecia gosterim tiklama visningar
        klick impressionen klicks? reichweite clics? cliques impresiones impressoes impressioni
        alcance portee vertoningen klikken .*(表示回数|クリック|点击|показы|клики).*""",
    "target": "outcome kpi y target response",
    "revenue": """revenues? rev sales gmv turnover profit sls takings ciro myynti .*umsatz
        .*erlose? ventes? chiffre ca ventas? ingresos facturacion vendas? receitas? faturamento
        vendite ricavi fatturato omzet forsaljning omsattning sprzedaz przychod.*
        .*(매출|売上|销售).*
        .*(收入|выручка|продажи).*""",
    "count": """bookings? conversions? conv sold trips? orders? rides? units purchases? signups?
        leads? subscriptions? subscribers transactions? customers acquisitions? registrations?
        qty quantity keyevents results applications deliveries bestellungen buchungen absatz
        verkaufe commandes achats pedidos conversiones conversoes compras reservas ordini
        conversioni conversies .*(注文|订单|заказы).*""",
    "result": """sessions? visits? visitors? traffic footfall pageviews users supply hours
        utili[sz]ation carts? checkouts? refunds? returns installs? downloads? calls
        cancell?ations? cancell?ed tickets eta surge tax(es)?
        sitzungen besuche.* visites visitas""",
    "rate": """per rate ratio share pct percent(age)? avg average mean index cp[acmlvi] ctr cvr
        roas roi aov arpu pro je par por taux tasa taxa quote""",
    "performance": "[ev]?cp[acmlvio] ctr cvr roas roi aov arpu cac mer t?acos",
    "each": "per each avg average mean unit pro je par por medio moyen",
    "lifetime": "ltv clv cltv aov arpu lifetime",
    "price": "prices? .*preis prix precio preco prezzo prijs",
    "worth": """value revenue margin profit ltv clv aov arpu worth .*wert umsatz valeur valor
        valore fare basket panier ticket contribution deckungsbeitrag marge margen""",
    "external": """control competitors? competition comp rival industry category forecast
        expected wettbewerb.* konkurrenz.* concurrent.* competencia""",
    "setting": """temp temperatur[ea]? weather rain(fall)? precip(itation)? snow sun(shine)?
        humidity holidays? events? season(ality)? population pop income unemployment gdp
        inflation gas density stores wetter regen feiertage? ferien einwohner meteo pluie lluvia""",
    "before": "before pre prior previous prev baseline past",
    "identifier": "id ids code nr nbr no number key unnamed link url uuid guid",
}
_PATTERNS = {kind: re.compile("|".join(words.split())) for kind, words in _WORDS.items()}
_RUN_ON = re.compile(  # as in "tvspend"
    r"(?<=[a-z]{2})(?=(spend|costs?|revenue|sales|impressions|clicks|orders|budget)(?![a-z]))"
)
_SUFFIXES = {"_S": "spend", "_I": "impressions", "_P": "clicks"}  # as Robyn's tables have them
_EVERYTHING = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|all|alle|overall|national|nationwide|global|world"
    r"(wide)?|gesamt|summe|sum|tous|toutes|todos|todas)( .*)?|.* total"
)


@cache
def words(name: str) -> tuple[str, ...]:
    """A name's words in lower case, without accents. `liftStartDate` has three."""
    for suffix, word in _SUFFIXES.items():
        name = re.sub(f"{suffix}$", f" {word}", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("/", " per ").replace("%", " pct ")
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", letters))
    return tuple(re.findall(r"[^\W\d_]+|\d+", _RUN_ON.sub(" ", plain)))


def says(name: str, *kinds: str) -> bool:
    """Whether any word of `name` is of one of the `kinds`."""
    every = (*words(name), "".join(words(name)))  # "YouTube" is one word
    return any(_PATTERNS[kind].fullmatch(word) for kind in kinds for word in every)


def means_everything(name: str) -> bool:
    """As "Total", "All devices" or "National"."""
    return bool(_EVERYTHING.fullmatch(" ".join(words(name))))


def currencies_named(name: str) -> set[str]:
    """The codes of the currencies that a column's name gives, by code or by sign."""
    codes = {word.upper() for word in words(name)} & locales.currency_codes() - _ALSO_WORDS
    return codes or {code for sign, code in locales.SIGNS.items() if sign in name}
