"""`edgeflock rent`: which storage package earns most."""

import json
from typing import TYPE_CHECKING, Annotated

from typer import Option

from edgeflock.cli import options
from edgeflock.cli.printing import print_table, warn
from edgeflock.model.errors import InputError

if TYPE_CHECKING:
    from edgeflock.study.rent import Rental

Packages = Annotated[
    list[str] | None,
    Option(
        "--package",
        metavar="MB=RENT",
        help="A package and its rent for a slot, in place of the scenario's. Repeatable.",
    ),
]
DemandShare = Annotated[float, Option(metavar="X", help="Scale the demand, as in 0.7.")]


def command(
    scenario: options.Scenario,
    packages: Packages = None,
    demand_share: DemandShare = 1.0,
    overrides: options.Overrides = None,
    seed: options.Seed = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Find the storage package that earns most.

    Users pay more for a shorter delay, and a larger cache costs more rent. The prices are keys of
    the scenario's [objective] table.

    \b
    Example: edgeflock rent paper-dynamic --demand-share 0.7
    """
    from edgeflock.scenario import load
    from edgeflock.study.rent import Package, rent

    offered = [Package(*_numbers(text)) for text in packages or ()]
    loaded = load(scenario, overrides or (), data, seed)
    if loaded.faults:
        warn("rent leaves the scenario's faults out.")
    rental = rent(loaded.world, loaded.workload, offered, demand_share)
    if as_json:
        print(json.dumps(_document(rental, demand_share), indent=2))
    else:
        _show(rental)


def _numbers(text: str) -> tuple[float, float]:
    megabytes, _, price = text.partition("=")
    try:
        return float(megabytes.strip().removesuffix("MB")), float(price)
    except ValueError:
        raise InputError(
            f"--package {text!r}: give megabytes and their rent, as in --package 100=37.5."
        ) from None


def _document(rental: "Rental", demand_share: float) -> dict[str, object]:
    return {
        "format": 1,
        "demand": "observed",
        "demand_share": demand_share,
        "best": rental.best._asdict(),
        "packages": [offer._asdict() for offer in rental.offers],
        "by_site": {"revenue": rental.chosen_revenue, "megabytes": rental.choices},
    }


def _show(rental: "Rental") -> None:
    best, several = rental.best, len(rental.choices) > 1
    rows = [
        [
            f"{offer.megabytes:,.10g}",
            f"{offer.rent:,.2f}",
            f"{offer.delay:,.4f}",
            f"{offer.revenue:,.2f}",
            f"{offer.mfu_revenue:,.2f}",
        ]
        for offer in rental.offers
    ]
    print_table(["MB", "rent", "mean delay (s)", "revenue", "revenue with mfu"], rows, 0)
    where = " at every site" if several else ""
    if best.megabytes:
        print(
            f"\nRent {best.megabytes:,.10g} MB{where}: it earns {best.revenue:,.2f} a slot, "
            f"against {rental.uncached_revenue:,.2f} without a cache."
        )
    else:
        print(
            f"\nNo package pays{where}. Without a cache the revenue is {best.revenue:,.2f} a slot."
        )
    if len(set(rental.choices.values())) > 1:
        print(
            f"If each site chose its own, they would earn {rental.chosen_revenue:,.2f}. See --json."
        )
    print("Demand is observed: each slot's placement is made after seeing its requests.")
