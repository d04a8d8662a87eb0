"""How the unrolled direct method holds the changes of the channel that it has chosen, and applies them.

The changes are held in words. Choosing a word costs a select for each channel that differs in it from the one before.
Where channels are few, each variable has a word of its own, which is just its change. Otherwise the changes are packed
into bit fields, which take longer to apply but far fewer selects.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from rxn.compiler.ir import INT, REAL, Operand, Value

Changes = Mapping[int, int]
"""What a channel adds to each variable."""

_FIELD_BITS = 52
_EXPONENT = 0x7FF << _FIELD_BITS
_COST_OF_A_FIELD = 2
"""The time that it takes to unpack a field, in selects."""


class PlainWord(NamedTuple):
    """The change to one variable, as a real."""

    variable: int

    @property
    def variables(self) -> list[int]:
        return [self.variable]

    def encode(self, changes: Changes) -> float:
        return float(changes.get(self.variable, 0))

    def added(self, word: Value, amounts: Sequence[Operand]) -> list[Value]:
        """Return the `amounts` of the word's variables plus their changes."""
        return [word + amounts[0]]


class _Field(NamedTuple):
    """The bits that hold the change to one variable, stored as change - `minimum`."""

    variable: int
    shift: int
    bits: int
    minimum: int


class PackedWord(NamedTuple):
    """The changes to several variables. The word is the real 2^52 plus its fields, which are thus its low bits."""

    fields: list[_Field]

    @property
    def variables(self) -> list[int]:
        return [field.variable for field in self.fields]

    def encode(self, changes: Changes) -> float:
        parts = ((changes.get(field.variable, 0) - field.minimum) << field.shift for field in self.fields)
        return float(2**_FIELD_BITS + sum(parts))

    def added(self, word: Value, amounts: Sequence[Operand]) -> list[Value]:
        """Return the whole `amounts` plus their changes. Every operation is exact, whether it is fused or not."""
        results = []
        for (_, shift, bits, minimum), amount in zip(self.fields, amounts, strict=True):
            masked = (word.bits_as(INT) & (_EXPONENT | (2**bits - 1) << shift)).bits_as(REAL)
            offset = 2.0 ** (_FIELD_BITS - shift) - minimum
            results.append(word.k.intrinsic("fmuladd", masked, 2.0**-shift, amount - offset))
        return results


Word = PlainWord | PackedWord


def change_words(channels: Sequence[Changes], may_be_plain: bool) -> Sequence[Word]:
    """Return the words that hold these changes at the least cost.

    Scalar code must not take plain words, since LLVM makes a branch of scalar selects that share a condition.
    """
    variables = sorted({variable for changes in channels for variable in changes})
    plain, packed = [PlainWord(variable) for variable in variables], _pack(variables, channels)

    def selects(words: Sequence[Word]) -> int:
        return sum(a != b for word in words for a, b in pairwise(map(word.encode, channels)))

    return plain if may_be_plain and selects(plain) <= selects(packed) + _COST_OF_A_FIELD * len(variables) else packed


def _pack(variables: Sequence[int], channels: Sequence[Changes]) -> list[PackedWord]:
    words, used = list[PackedWord](), _FIELD_BITS
    for variable in variables:
        amounts = [0, *(changes.get(variable, 0) for changes in channels)]
        bits = (max(amounts) - min(amounts)).bit_length()
        if used + bits > _FIELD_BITS:
            words.append(PackedWord([]))
            used = 0
        words[-1].fields.append(_Field(variable, used, bits, min(amounts)))
        used += bits
    return words


def select(passed: Sequence[Value], options: Sequence[Operand]) -> Operand:
    """Select `options[i]`, where i counts the true entries of `passed`, with a tree of selects and no branch."""
    steps = [n for n, (a, b) in enumerate(pairwise(options)) if isinstance(a, Value) or isinstance(b, Value) or a != b]
    if not steps:
        return options[0]
    middle = steps[(len(steps) - 1) // 2]
    above, below = select(passed[middle + 1 :], options[middle + 1 :]), select(passed[:middle], options[: middle + 1])
    return passed[middle].select(above, below)
