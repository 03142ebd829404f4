"""The signed formats, and validation against their schemas in `xsd/`."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from lxml import etree

from ecogrid.wire.documents import Element

if TYPE_CHECKING:
    import xmlschema

_EXPLAINED_ELEMENTS = 5_000


@dataclass(frozen=True, slots=True)
class Format:
    name: str
    namespace: str
    root: str
    schema: str

    def tag(self, name: str) -> str:
        return f"{{{self.namespace}}}{name}"


MEMBERSHIP = Format(
    "membership announcement",
    "http://smartgrid-xu3.zurich.ihost.com/ecogrid/ecogrid_pricestream_announcer.xsd",
    "SignedMembershipAnnouncement",
    "membership.xsd",
)
PRICES = Format("price message", "urn:ecogrid:prices:1", "SignedPriceMessage", "prices.xsd")
CONFIRMATION = Format(
    "confirmation", "urn:ecogrid:confirmation:1", "SignedConfirmation", "confirmation.xsd"
)
PORTFOLIO_CONFIRMATION = Format(
    "confirmation of portfolios",
    CONFIRMATION.namespace,
    "SignedPortfolioConfirmation",
    CONFIRMATION.schema,
)
SIGNATURE = Format("signature", "http://www.w3.org/2000/09/xmldsig#", "Signature", "signature.xsd")


def schema_path(form: Format) -> Path:
    """A wheel has the schemas beside this module, and a checkout has them at its top."""
    here = Path(__file__).resolve().parent
    packaged = here / "xsd" / form.schema
    return packaged if packaged.exists() else here.parents[2] / "xsd" / form.schema


def schema_fault(element: Element, form: Format) -> str | None:
    """Where and how an element breaks its schema, if it does.

    libxml2 decides, because it is a hundred times as fast. xmlschema words the fault, because it
    names the place.
    """
    if _validator(form).validate(element):
        return None
    if element.xpath("count(.//*) + count(.//@*)") <= _EXPLAINED_ELEMENTS:
        import xmlschema

        try:
            fault = next(_explainer(form).iter_errors(element, use_location_hints=False), None)  # type: ignore[arg-type]
        except (xmlschema.XMLSchemaException, ArithmeticError):
            fault = None
        if fault is not None:
            place = (fault.path or "").replace(form.tag(""), "")
            reason = (fault.reason or fault.message).replace(form.tag(""), "").rstrip(".")
            return f"at {place[:200]}, {reason[:300]}"
    return f"it is not valid under {form.schema}"


@cache
def _validator(form: Format) -> etree.XMLSchema:
    return etree.XMLSchema(file=str(schema_path(form)))


@cache
def _explainer(form: Format) -> "xmlschema.XMLSchema10":
    import xmlschema

    return xmlschema.XMLSchema10(schema_path(form), allow="local")
