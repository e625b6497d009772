"""From a material's name or formula to its elements and usual density."""

import re
from functools import cache
from typing import NamedTuple

import xraylib

from twin.base.errors import SettingError, unknown

_HEAVIEST = 98  # the last element with cross sections in xraylib
_AMBIGUOUS = "co", "no", "hf", "pa", "pu"  # in other capitals than an element's, these may be gases or plastics
# Real compounds that look like acronyms.
_BARE_FORMULAS = "BN BP CH CO COS HCN HF HI KCN KF KH KI KOH NO UC UN VC VN WC YN"


class Recipe(NamedTuple):
    """Mass fractions by atomic number, and the density in g/cm³ if the name implies one."""

    fractions: dict[int, float]
    density: float | None


_ELEMENTS = """hydrogen helium lithium beryllium boron carbon nitrogen oxygen fluorine neon sodium magnesium aluminium
silicon phosphorus sulfur chlorine argon potassium calcium scandium titanium vanadium chromium manganese iron cobalt
nickel copper zinc gallium germanium arsenic selenium bromine krypton rubidium strontium yttrium zirconium niobium
molybdenum technetium ruthenium rhodium palladium silver cadmium indium tin antimony tellurium iodine xenon caesium
barium lanthanum cerium praseodymium neodymium promethium samarium europium gadolinium terbium dysprosium holmium
erbium thulium ytterbium lutetium hafnium tantalum tungsten rhenium osmium iridium platinum gold mercury thallium lead
bismuth polonium astatine radon francium radium actinium thorium protactinium uranium neptunium plutonium"""

# Everyday names of NIST's compounds.
_NIST_NAMES = {
    "water": "Water, Liquid",
    "air": "Air, Dry (near sea level)",
    "delrin, acetal, pom": "Polyoxymethylene",
    "pe": "Polyethylene",
    "pp": "Polypropylene",
    "ps": "Polystyrene",
    "pmma, acrylic, lucite, perspex, plexiglas": "Polymethyl Methacralate (Lucite, Perspex)",
    "polycarbonate, pc, lexan": "Polycarbonate (Makrolon, Lexan)",
    "pet, mylar, polyester": "Polyethylene Terephthalate (Mylar)",
    "teflon, ptfe": "Polytetrafluoroethylene (Teflon)",
    "kapton, polyimide": "Kapton Polyimide Film",
    "nylon": "Nylon, type 6 and type 6/6",
    "rubber": "Rubber, Natural",
    "neoprene": "Rubber, Neoprene",
    "glass": "Glass, Plate",
    "pyrex": "Glass, Pyrex",
    "concrete": "Concrete, Portland",
    "bone": "Bone, Cortical (ICRP)",
    "blood": "Blood (ICRP)",
    "brain": "Brain (ICRP)",
    "fat, adipose": "Adipose Tissue (ICRP)",
    "muscle": "Muscle, Skeletal",
    "soft tissue": "Tissue, Soft (ICRP)",
    "ethanol": "Ethyl Alcohol",
    "sugar": "Sucrose",
    "wax, paraffin": "Paraffin Wax",
    "cdte": "Cadmium Telluride",
    "csi": "Cesium Iodide",
    "nai": "Sodium Iodide",
    "gaas": "Gallium Arsenide",
    "gos, gadox, gd2o2s": "Gadolinium Oxysulfide",
    "cdwo4": "Cadmium Tungstate",
    "bgo": "Bismuth Germanium oxide",
}

# Other everyday materials: a formula or mass fractions, and a typical density. Cloth and paper are as packed.
_EVERYDAY: dict[str, tuple[str | dict[str, float], float]] = {
    "vacuum": ("H", 0.0),
    "h2o": ("H2O", 1.0),
    "salt, halite, nacl, sodium chloride": ("NaCl", 2.165),
    "kcl, sylvite": ("KCl", 1.984),
    "pvc": ("C2H3Cl", 1.4),  # rigid; NIST's "Polyvinyl Chloride" is lighter
    "hdpe": ("C2H4", 0.95),
    "ldpe": ("C2H4", 0.92),
    "abs": ("C15H17N", 1.05),
    "cellulose": ("C6H10O5", 1.5),
    "cotton": ("C6H10O5", 0.23),
    "paper": ("C6H10O5", 0.8),
    "cardboard": ("C6H10O5", 0.15),
    "graphite": ("C", 2.26),
    "diamond": ("C", 3.515),
    "calcite": ("CaCO3", 2.71),
    "corundum, alumina": ("Al2O3", 3.98),
    "quartz": ("SiO2", 2.65),
    "periclase, magnesia": ("MgO", 3.58),
    "fluorite": ("CaF2", 3.18),
    "rutile": ("TiO2", 4.25),
    "czt, cdznte": ("Cd0.9Zn0.1Te", 5.78),
    "znse": ("ZnSe", 5.27),
    "steel": ({"Fe": 0.99, "Mn": 0.008, "C": 0.002}, 7.85),
    "stainless steel": ({"Fe": 0.70, "Cr": 0.19, "Ni": 0.095, "Mn": 0.015}, 8.0),
    "brass": ({"Cu": 0.63, "Zn": 0.37}, 8.44),
    "aluminum": ("Al", 2.699),
    "cesium": ("Cs", 1.873),
    "sulphur": ("S", 2.0),
}


def recipe(text: str) -> Recipe:
    """Look a name up in any letter case, or parse a formula, in which case matters (Co is not CO)."""
    text = text.strip()
    named, fractions = _named().get(_key(text)), _formula(text)
    if fractions is None:
        if named is None and len(text) <= 2 and text.casefold() not in _AMBIGUOUS and _formula(text.title()):
            return recipe(text.title())
        if named is None:
            raise unknown("material", text, names(), hint="A formula needs its capitals, as in 'C2H3Cl'.")
        return named
    # "PVC" and "Tin" are names. "TiN" is spelt like a formula, and is not the substance that the name stands for.
    if named is not None and (text.isupper() or text.istitle() or named.fractions.keys() == fractions.keys()):
        return named
    if text.isalpha() and text.isupper() and len(text) > 1 and text not in _BARE_FORMULAS.split():
        # "PU" would be phosphorus and uranium, and "CU" carbon and uranium.
        raise SettingError(
            f"{text!r} is no known name, and as a formula it would be {' + '.join(text)}. For an element, write it "
            f"as in 'Cu'; for a plastic, give its formula; if you do mean those atoms, write '{'1'.join(text)}1'."
        )
    is_element = text.isalpha() and len(fractions) == 1
    return Recipe(fractions, xraylib.ElementDensity(next(iter(fractions))) if is_element else None)


def names() -> list[str]:
    """Every name that `recipe` knows."""
    return sorted(_named())


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name.casefold())


def _formula(text: str) -> dict[int, float] | None:
    try:
        parsed = xraylib.CompoundParser(text)
    except (ValueError, TypeError):
        return None
    if max(parsed["Elements"]) > _HEAVIEST:
        raise SettingError(f"{text!r} holds an element past californium, for which there are no cross sections.")
    return dict(zip(parsed["Elements"], parsed["massFractions"], strict=True))


@cache
def _named() -> dict[str, Recipe]:
    table = {
        name: Recipe({z: 1.0}, xraylib.ElementDensity(z))
        for z, name in enumerate(_ELEMENTS.split(), 1)
        if z not in (85, 87)
    }
    for name in xraylib.GetCompoundDataNISTList():
        data = xraylib.GetCompoundDataNISTByName(name)
        table[_key(name)] = Recipe(dict(zip(data["Elements"], data["massFractions"], strict=True)), data["density"])
    for aliases, name in _NIST_NAMES.items():
        table |= dict.fromkeys(aliases.split(", "), table[_key(name)])
    for aliases, (makeup, density) in _EVERYDAY.items():
        if isinstance(makeup, str):
            fractions = _formula(makeup) or {}
        else:
            fractions = {xraylib.SymbolToAtomicNumber(symbol): share for symbol, share in makeup.items()}
        table |= dict.fromkeys(aliases.split(", "), Recipe(fractions, density))
    return table
