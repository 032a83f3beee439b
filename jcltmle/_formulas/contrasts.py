"""The arguments of C() after the first, as formulaic, patsy and R have them."""

import ast
import re
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, PolyContrasts, TreatmentContrasts

_R_NAMES = ("treatment", "sum", "helmert", "poly", "SAS")


class Coding(NamedTuple):
    """`base` is the reference level's position, counted from 1. R names some contrasts by position, too."""

    contrasts: Any = None
    how_many: int | None = None
    levels: Any = None
    base: int | None = None
    numbered: bool = False

    def resolved(self, levels: list[Any], polynomial: bool) -> Contrasts:
        if self.base is not None:
            if self.base not in range(1, len(levels) + 1):
                raise ValueError("base must be a level's position, from 1. For a label, write Treatment('b').")
            return TreatmentContrasts(base=levels[int(self.base) - 1])
        if self.contrasts is None or isinstance(self.contrasts, type):
            return (self.contrasts or (PolyContrasts if polynomial else TreatmentContrasts))()
        if callable(self.contrasts):  # patsy's Treatment, as formulaic offers it
            return self.contrasts()
        return self.contrasts if isinstance(self.contrasts, Contrasts) else CustomContrasts(self.contrasts)


def coding(
    contrasts: Any = None, how_many: Any = None, *, levels: Any = None, base: Any = None, numbered: bool = False
) -> Coding:
    if type(contrasts).__module__.startswith("patsy") or getattr(contrasts, "__module__", "").startswith("patsy"):
        raise ValueError("patsy's contrasts do not work here. Write Treatment, Sum, Helmert, Diff or Poly on its own.")
    levels = levels.tolist() if isinstance(levels, np.ndarray) else levels
    return Coding(contrasts, how_many, levels, base, numbered or base is not None)


def from_r(call: ast.Call, like_r: bool) -> None:
    """Rewrite C(x, sum), C(x, "contr.sum") and C(x, contr.treatment(3, base=2)) in place."""
    for each in [each for each in call.keywords if each.arg in ("contr", "contrasts") and len(call.args) == 1]:
        call.keywords.remove(each)
        call.args.append(each.value)
    if len(call.args) < 2:
        return
    given = call.args[1]
    is_call = isinstance(given, ast.Call)
    text = ast.unparse(given.func if isinstance(given, ast.Call) else given).strip("'")
    if (name := re.sub(r"^contr\.", "", text)) not in _R_NAMES:
        return
    if isinstance(given, ast.Call):
        # formulaic's contr.treatment(2) names the reference level, where R's counts the levels.
        counts_levels = given.args and (like_r or name != "treatment" or len(given.args + given.keywords) > 1)
        if not counts_levels or isinstance(given.args[0], ast.List) or (name == "SAS" and not like_r):
            return
        call.keywords += [ast.keyword("base", each) for each in given.args[1:2] if name == "treatment"]
        call.keywords += [each for each in given.keywords if each.arg == "base"]
    call.args[1] = ast.Attribute(ast.Name("contr", ast.Load()), name, ast.Load())
    if name in ("sum", "helmert") or (name != "poly" and (is_call or ast.unparse(given).startswith("contr."))):
        call.keywords.append(ast.keyword("numbered", ast.Constant(True)))
